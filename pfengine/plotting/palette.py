"""One colour for each meaning, everywhere. From Okabe and Ito's colour-blind-safe set."""

ESTIMATE = "#0072b2"
TRUTH = "#1f2328"
OBSERVATION = "#e69f00"
EXACT = "#009e73"
SETUP_B = "#cc79a7"  # the second of two filters that are compared
ALERT = "#d55e00"  # the picked particle, the common ancestor, particles with no offspring
LINEARISED = "#8856a7"
QUIET = "#8b949e"  # axes and reference lines
SKY = "#56b4e9"
FORECAST = "#6a5acd"
LANDMARK = "#57606a"
# For groups of particles that share an ancestor, and other unordered sets.
FAMILIES = (ESTIMATE, OBSERVATION, EXACT, SETUP_B, SKY, ALERT, LINEARISED, QUIET)
# For lines that are none of truth, observation, filter and exact answer.
SERIES_COLOURS = (ALERT, SETUP_B, LINEARISED, SKY, "#b5a600", QUIET, "#3b6fd4", "#a6611a")

# What the dark theme draws in place of colours that would vanish on it.
ON_DARK = {ESTIMATE: "#4aa8e8", TRUTH: "#f0f3f6", EXACT: "#2fd0a2", LINEARISED: "#b590d6"}
ON_DARK |= {FORECAST: "#a79bff", LANDMARK: "#aab4bf", SKY: "#3f86b5"}

AXIS_FONT = "system-ui, sans-serif"
