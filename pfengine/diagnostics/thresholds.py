"""The thresholds at which the checks of a diagnosis fail, and how each was set.

Each comment ends with one of these:

[level]      A false-alarm rate that was chosen. The cut-off follows from it, by theory or by
             simulation, and the tests measure the rate where the comment says so.
[judgement]  A round number that was chosen by judgement, with the built-in and tuning sets of
             benchmarks/diagnosis.py in view. It has no error rate of its own. Only the diagnosis as
             a whole is measured, on that benchmark's held-out set.

"Nats" are differences of natural log-likelihood, and "SDs" are posterior standard deviations.
Sizes that only bound the cost of a computation stand beside the code that uses them.
"""

# The weights of the run.
SMALL_ESS = 20  # an ESS below this supports no useful estimate [judgement]
FEWEST_STEPS = 5  # that a symptom must last [judgement]
UNEVEN_ESS_SHARE = 0.1  # of N: weights below this and SMALL_ESS need resampling [judgement]
UNRESAMPLED_SHARE = 0.1  # of the steps, at which such weights were carried on [judgement]
COLLAPSED_ESS_SHARE = 0.02  # of N: weights below this and SMALL_ESS have collapsed [judgement]
COLLAPSED_STEP_SHARE = 0.5  # of the observed steps, at which they collapsed [judgement]
CONTROL_LENIENCY = 3  # multiplies the ESS that counts as collapsed on simulated data [judgement]
EARLY_ESS_SHARE = 0.05  # of N: the median early ESS, if no data can be simulated [judgement]
START_ESS_SHARE = 0.005  # of N: a first ESS under 1 plus this has collapsed [judgement]
START_ESS = 4  # a first ESS of this or more has not collapsed, whatever N is [judgement]
REFERENCE_START_ESS = 20  # the first ESS that the reference run needs to be of use [judgement]
SMALL_N = 50  # a run with fewer particles is expected to show every symptom [judgement]

# The genealogy, and the particles of a recording.
SINGLE_PATH_SHARE = 0.85  # of the history, in which all particles share one ancestor [judgement]
FEWEST_STEPS_FOR_PATHS = 50  # [judgement]
DISTINCT_SHARE = 0.05  # of N: distinct values under this and SMALL_ESS are too few [judgement]
FEWEST_PER_RANK = 5  # expected count in each cell: the usual rule for a chi-square test [judgement]

# Surprises, where no observations can be drawn to compare with.
LIKELIHOOD_DROP = 15.0  # nats below the usual log p(y_t | past): a 5.5-sigma error [judgement]
DROP_PER_COMPONENT = 2  # nats more, for each further component of y [judgement]
USUAL_QUANTILE = 0.75  # of log p(y_t | past) over t, taken as its usual value [judgement]
DROP_ESS_SHARE = 0.1  # of N: the ESS must fall below this too [judgement]
SUDDEN_ESS = 2  # with no likelihood recorded, an ESS below this is a surprise [judgement]
USUAL_ESS = 100  # but only in a run whose ESS is usually above this [judgement]

# Surprises in the reference run. A size is given as the normal deviate that is as rare.
ALARM_LEVEL = 0.002  # the chance of any alarm in a healthy run; simulated, and tested [level]
DOUBT_LEVEL = 0.4  # the chance that a healthy run has a window worth a trial; simulated [level]
REPAIR_GAIN = 3.0  # nats that a repair must gain after an alarm [judgement]
JUMP_MARGIN = 1.0  # nats by which a jump must beat leaving an observation out [judgement]
EARLIER_JUMP_COST = 4.0  # nats taken from an outlier's density under an earlier jump [judgement]
OUTLIER_COST = 3.0  # nats charged for calling an observation an outlier [judgement]
ODDS_PER_STEP = 30  # that a repair with no alarm must win by, times the steps [judgement]
UNUSUAL_SCORE = 2.3  # makes the observation before an alarm's peak a suspect too [judgement]
GROSS_SIZE = 6.0  # an alarm above this is an accident, not a mild misfit [judgement]
UNMISTAKABLE_DISTANCE = 10  # predictive SDs: more than tripled noise gives [judgement]
PRIOR_RANGES = 10  # ranges of prior predictive draws by which y must lie outside them [judgement]
QUIET_STEPS = 8  # ordinary observations that end a stretch of surprises [judgement]
LEAD_STEPS = 3  # by which a jump may precede its first surprise [judgement]
AFTERMATH_STEPS = 15  # for which a filter may still show a surprise that has passed [judgement]
RECOVERY_STEPS = 60  # after a lost track, which are not held against the model [judgement]
UNSHARED_SURPRISE = 0.8  # share of a surprise that the user's run must have escaped [judgement]

# Surprises that are too many to be accidents.
EARLY_STEPS = 15  # within which they must begin, to count as there from the start [judgement]
EARLY_CALM_SHARE = 0.4  # of the steps: fewer than this may be undisturbed [judgement]
EARLY_SURPRISE_SHARE = 0.2  # of the observations, that are surprising then [judgement]
FEWEST_OBSERVED = 20  # with fewer observations, it takes two separate surprises [judgement]
REPEATED_JUMPS = 3  # separate jumps or stretches [judgement]
JUMP_SURPRISE_SHARE = 0.03  # of the observations, that are surprising then [judgement]
MOST_OUTLIERS = 5  # more than this, and than the share below, are too many [judgement]
OUTLIER_SHARE = 0.05  # of the observations [judgement]

# The model's fit.
MISFIT_LEVEL = 0.004  # for all tests of prediction errors together (Bonferroni); tested [level]
FEWEST_SCORES = 10  # prediction errors that a component needs to be tested [judgement]
FEWEST_STEPS_TO_COMPARE = 22  # for the fit, the number of particles and diversity [judgement]
PERTURBED_LEVEL = 0.01  # for all perturbed models together, by Markov's inequality [level]
CLOSE_CONTEST = 1.0  # log Bayes factor within which a jump is mentioned as well [judgement]
SETTLED_LIKELIHOOD = 5.0  # nats: more particles change a converged estimate by less [judgement]
CONTROL_ALARMS = 1  # that a sound reference run may raise on simulated data [judgement]

# The run against the reference run.
REFERENCE_RATIO = 2  # the reference run needs this many times the run's particles [judgement]
MEAN_ERROR = 0.28  # SDs, root mean square: about what an ESS of 13 gives [judgement]
FEWEST_CALM_STEPS = 10  # before the first surprise, for only those to be compared [judgement]
STRAY_DISTANCE = 3  # SDs between the two means [judgement]
STRAY_STEPS = 5  # that a stretch of such steps must hold [judgement]
STRAY_GAP = 3  # the most that two steps of one stretch are apart [judgement]
STRAY_LOSS = 25.0  # nats that the run must lose over the stretch [judgement]
NOISE_STEPS = 10  # over which the noise that separates copies is measured [judgement]
FROZEN_SHARE = 0.05  # of the variance: less noise cannot rebuild the particles' spread [judgement]
IMPOVERISHED_ERROR = 0.35  # SDs between the two means [judgement]
IMPOVERISHED_VARIANCE = 0.25  # the run's variance over the reference run's [judgement]
IMPOVERISHED_STEP_SHARE = 0.5  # of the later steps, at which either of those holds [judgement]
FEWEST_VALUES = MEAN_ERROR**-2  # effective distinct values: fewer give that error [judgement]

# The reference run against its replicate.
REPLICATE_DISTANCE = 0.25  # SDs between the means: what an ESS of 32 in each gives [judgement]
REPLICATE_LIKELIHOOD = 2.0  # nats between the two values of log p(y_t | past) [judgement]
STEPS_BEFORE = 6  # a surprise, over which the two are compared [judgement]
STEPS_AFTER = 8  # likewise [judgement]

# Whether a remedy helps.
CURED_ESS = 10.0  # the ESS must exceed this [judgement]
CURED_ESS_RATIO = 3  # and grow by this factor [judgement]
CURED_LIKELIHOOD = 5.0  # nats that the log-likelihood must gain [judgement]
ORDINARY_DROP = 3  # nats below the usual log p(y_t | past) that count as no loss [judgement]
CURED_ERROR = 0.2  # SDs: the Monte Carlo error of the mean must fall below this [judgement]
CURED_DEPTH_RATIO = 1.5  # by which the time to the common ancestor must grow [judgement]
