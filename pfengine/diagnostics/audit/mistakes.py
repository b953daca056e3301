"""The mistakes that an audit can name, each with what to do about it."""

from typing import NamedTuple


class Mistake(NamedTuple):
    """A known coding mistake in a particle filter: an identifier, a description and advice.

    The identifier, `code`, is stable, and docs/own-filter.md lists it.
    """

    code: str
    description: str
    advice: str


def _advice_to_declare(what: str, kind: str) -> str:
    """Return the sentence "If <what>, say so in the recording: filter='<kind>'."

    It is advice for a user whose apparent bug may be intended behaviour of that kind of filter.
    """
    return f"If {what}, say so in the recording: filter='{kind}'."


# Weighting
NOT_RESET = Mistake(
    "not-reset",
    "the weights are not reset after resampling",
    "Resampling has already used the weights, so they count twice. Set w = 1 / N after it, in "
    "place of w = w[indices].",
)
NOT_CARRIED = Mistake(
    "not-carried",
    "the weights are not carried over when resampling is skipped",
    "Multiply by the likelihood (w *= ..., not w = ...). If the loop did resample at these steps, "
    "record its indices.",
)
STALE_WEIGHTS = Mistake(
    "stale-weights",
    "the old weights stay in place when the particles are resampled",
    "They now belong to other particles. Set w = 1 / N after resampling.",
)
UNDERFLOW = Mistake(
    "underflow",
    "the likelihood underflows, and the observation is thrown away",
    "Keep log-weights, and subtract their maximum before taking exp. A reset to 1 / N, or a small "
    "number added to each weight, only hides the underflow.",
)
EQUAL_WEIGHTS = Mistake(
    "equal-weights",
    "the weights are all equal, whatever the observation",
    "See that the likelihood is stored in the weights, and record them before resampling.",
)
NOT_WEIGHTED = Mistake(
    "not-weighted",
    "an observation is skipped",
    "Look for a condition that leaves the weights as they were.",
)
_Y_INDEX = "The particles that have moved to t must be weighted by y[t]. Check the loop's index."
EARLIER_Y = Mistake("earlier-y", "the weights use the observation of the step before", _Y_INDEX)
LATER_Y = Mistake("later-y", "the weights use the observation of the next step", _Y_INDEX)
FIRST_Y = Mistake("first-y", "the weights use the first observation at every step", _Y_INDEX)
GAP_AS_ZERO = Mistake(
    "gap-as-zero",
    "a missing observation is taken as 0",
    "Leave missing components out of the likelihood.",
)
LIKELIHOOD_TIME = Mistake(
    "likelihood-time",
    "the likelihood has the time or the inputs of a neighbouring step",
    "It needs t and u[t] together with y[t], where t counts from 0.",
)
BEFORE_MOVING = Mistake(
    "before-moving",
    "the weights are computed before the particles move",
    "Move first, then weight the new states.",
)
LIKELIHOOD_ADDED = Mistake(
    "likelihood-added",
    "the likelihood is added to the weights",
    "Multiply weights; add only their logarithms.",
)
NO_LOGARITHM = Mistake(
    "no-logarithm",
    "a density is used where its logarithm belongs",
    "Log-weights need logpdf, not pdf.",
)
ONE_SENSOR = Mistake(
    "one-sensor",
    "only one component of the observation counts",
    "In the loop over sensors, multiply the likelihoods in place of overwriting them.",
)
_CORRECTION = "A guided filter's weight is likelihood × transition density / proposal density."
NO_CORRECTION = Mistake("no-correction", "the weights do not correct for the proposal", _CORRECTION)
NOT_DIVIDED = Mistake(
    "not-divided", "the weights are not divided by the proposal's density", _CORRECTION
)
REORDERED = Mistake(
    "reordered",
    "the weights are in another order than the particles",
    "Whatever sorts or indexes one of the two must do the same to the other.",
)
UNEQUAL_AFTER_RESAMPLING = Mistake(
    "unequal-after-resampling",
    "the weights are not equal after resampling",
    "Set w = 1 / N after it. "
    + _advice_to_declare("the filter looks ahead or branches", "auxiliary"),
)
OTHER_LIKELIHOOD = Mistake(
    "other-likelihood",
    "the weights come from another likelihood than the model's",
    "Compare the two on one particle: the parameters, the units, the components and any angle "
    "that needs wrapping. Either may be the wrong one. "
    + _advice_to_declare("the particles come from a proposal", "guided"),
)


def likelihood_power(exponent: float) -> Mistake:
    """Return the mistake of raising the likelihood to this power."""
    if exponent < 0:
        return Mistake(
            "wrong-sign",
            "the log-likelihood has the wrong sign",
            "A minus sign is missing or extra.",
        )
    advice = "Check for a variance in the place of a standard deviation, or the reverse."
    if abs(exponent - 2) < 0.01:
        advice = "Check for a missing 1/2 in the exponent, or a likelihood that is applied twice."
    return Mistake(
        "likelihood-power",
        f"the log-likelihood is multiplied by {exponent:.3g}, as if the observation noise were "
        f"{exponent**-0.5:.3g} times the model's",
        advice,
    )


# Moving
SHARED_NOISE = Mistake(
    "shared-noise",
    "one noise draw is shared by all particles",
    "Draw one value for each particle: size=N.",
)
NO_NOISE = Mistake(
    "no-noise",
    "the particles get no noise of their own",
    "Draw the noise with size=N, and add it. If the model has no noise, this is no bug but "
    "impoverishment: an audit with the model settles that.",
)
MODEL_NOISE_MISSING = NO_NOISE._replace(advice=SHARED_NOISE.advice)  # the model does have noise
REPEATED_NOISE = Mistake(
    "repeated-noise",
    "the same noise is drawn at every step",
    "Make and seed the random generator once, outside the loop, and draw inside it.",
)
NOT_MOVED = Mistake(
    "not-moved",
    "the particles do not move",
    "See that the result of the transition is assigned to them.",
)
TRANSITION_TIME = Mistake(
    "transition-time",
    "the transition has the time or the inputs of a neighbouring step",
    "The move into t needs t, u[t] and time[t] - time[t - 1], where t counts from 0.",
)
NO_DT = Mistake("no-dt", "the transition ignores the time between observations", "Pass dt to it.")
MOVED_FIRST = Mistake(
    "moved-first",
    "the particles are moved once before the first observation",
    "The model's initial distribution is that of the state which y[0] observes. Skip the move at "
    "t = 0, or add it to the model's sample_initial.",
)
OTHER_PRIOR = Mistake(
    "other-prior",
    "the first particles do not come from the model's initial distribution",
    "Compare the two.",
)
UNCORRECTED_GUIDE = Mistake(
    "uncorrected-guide",
    "the particles are drawn toward the observation, and the weights do not correct for it",
    _CORRECTION,
)
OTHER_PARENTS = Mistake(
    "other-parents",
    "after resampling, the particles do not start from their recorded parents",
    "Use x = x[indices], on every array of the state. "
    + _advice_to_declare("jitter or MCMC moves follow resampling", "regularised"),
)
NOISE_CORRELATION = Mistake(
    "noise-correlation",
    "the noise of two components is not correlated as in the model",
    "Draw an (N, d) array, and multiply it by the transposed Cholesky factor of the covariance.",
)
OTHER_NOISE = Mistake(
    "other-noise", "the noise has another shape than the model's", "Compare the two distributions."
)
OTHER_DRIFT = Mistake(
    "other-drift",
    "the particles move to other places than the model's transition takes them",
    "Compare the two on one particle: the coefficients, the signs, the inputs and dt.",
)


def noise_size(ratio: float) -> Mistake:
    """Return the mistake of process noise whose standard deviation is `ratio` times the model's."""
    return Mistake(
        "noise-size",
        f"the noise is about {ratio:.2g} times the model's",
        "Check for a variance in the place of a standard deviation, and dt in that of its root.",
    )


# Resampling
IN_PLACE = Mistake(
    "in-place",
    "the particles are resampled in place",
    "x[i] = x[indices[i]] in a loop reads particles that it has already overwritten. Copy into a "
    "new array: x = x[indices].",
)
NOT_APPLIED = Mistake(
    "not-applied",
    "the indices are drawn but not applied",
    "Use x = x[indices], on every array of the state.",
)
OFF_BY_ONE = Mistake(
    "off-by-one",
    "the resampling indices are off by one",
    "Particle i must be chosen when u falls between cumsum(w)[i - 1] and cumsum(w)[i]. Check the "
    "search, and whether the indices count from 0 or from 1.",
)
ANCESTORS_OUT_OF_STEP = Mistake(
    "ancestors-out-of-step",
    "the ancestors are recorded with the wrong step",
    "Those of step t are the indices drawn after step t - 1. Fix the recording, and audit again.",
)
WEIGHTS_IGNORED = Mistake(
    "weights-ignored",
    "resampling ignores the weights",
    "Pass them to it, as in rng.choice(N, N, p=w).",
)
ONLY_SHUFFLED = Mistake(
    "only-shuffled",
    "resampling only reorders the particles, and their weights are lost",
    "Heavy particles must get several children. In a resampling wheel, look for an `if` where a "
    "`while` belongs. If the loop only sorts the particles, sort the weights with them.",
)
OLD_WEIGHTS = Mistake(
    "old-weights",
    "resampling uses the weights of the step before",
    "Resample after the weights are updated.",
)
FAVOURED_END = Mistake(
    "favoured-end",
    "the first or last particle is chosen whatever its weight",
    "Give the grid of systematic resampling a random offset, and let the cumulative weights end "
    "at exactly 1.",
)
_NOT_IN_PROPORTION = (
    "A particle must have N × w children on average, with w normalised to sum to 1. "
    + _advice_to_declare("the filter looks ahead or branches", "auxiliary")
)
FAVOURS_HEAVY = Mistake(
    "favours-heavy", "resampling favours heavy particles too much", _NOT_IN_PROPORTION
)
FAVOURS_LIGHT = Mistake(
    "favours-light", "resampling favours heavy particles too little", _NOT_IN_PROPORTION
)
OTHER_WEIGHTS = Mistake(
    "other-weights", "resampling follows other weights than those recorded", _NOT_IN_PROPORTION
)
LOOK_AHEAD_KEPT = Mistake(
    "look-ahead-kept",
    "resampling looks ahead, and the weights do not undo it",
    "Divide each child's weight by the look-ahead of its parent.",
)

# The estimate
_MEAN = "The estimate is sum(w * x) / sum(w), taken after weighting and before resampling."
ARITHMETIC_ANGLES = Mistake(
    "arithmetic-angles",
    "angles are averaged as plain numbers",
    "Take the direction of the weighted mean of (cos, sin).",
)
UNWEIGHTED_ESTIMATE = Mistake("unweighted-estimate", "the estimate ignores the weights", _MEAN)
OLD_WEIGHTS_IN_ESTIMATE = Mistake(
    "old-weights-in-estimate", "the estimate has resampled particles but the old weights", _MEAN
)
LATE_ESTIMATE = Mistake("late-estimate", "the estimate is one step late", _MEAN)
HEAVIEST_PARTICLE = Mistake(
    "heaviest-particle", "the estimate is the heaviest particle, and not the mean", _MEAN
)
OTHER_ESTIMATE = Mistake(
    "other-estimate", "the estimate is not the weighted mean of the particles", _MEAN
)

# The log-likelihood
_INCREMENT = (
    "Each step adds log(sum(w * likelihood)), where w are the normalised weights from before the "
    "observation: 1 / N after resampling."
)
SUMMED = Mistake("summed", "the likelihoods are summed, and not averaged", _INCREMENT)
DIVIDED_TWICE = Mistake("divided-twice", "the likelihood is divided by N twice", _INCREMENT)
PLAIN_AVERAGE = Mistake(
    "plain-average", "the likelihood's average ignores the carried weights", _INCREMENT
)
NORMALISED_FIRST = Mistake(
    "normalised-first",
    "the likelihood is taken from weights that are already normalised",
    _INCREMENT,
)
NOT_ADDED_UP = Mistake(
    "not-added-up", "each step's term is recorded in place of the running total", _INCREMENT
)
MAXIMUM_LOST = Mistake(
    "maximum-lost",
    "the maximum that was subtracted from the log-weights is not added back",
    "Subtracting it before exp is right, but it belongs in the log-likelihood.",
)
OTHER_INCREMENT = Mistake(
    "other-increment", "the log-likelihood is not that of these particles and weights", _INCREMENT
)

# The step as a whole
WRONG_POSTERIOR = Mistake(
    "wrong-posterior",
    "the weights do not make up for how the particles were chosen and drawn",
    "A child's weight is likelihood × transition density / proposal density, divided by any "
    "look-ahead of its parent. See that the proposal's density is that of its draws. With "
    "log_proposal in the recording and log_transition in the model, each weight is checked.",
)
WRONG_CORRECTION = Mistake(
    "wrong-correction",
    "the weights after resampling do not make up for how the parents were chosen",
    "A parent's children must together carry its weight, on average. Divide each child's weight, "
    "once, by the look-ahead of its own parent.",
)
