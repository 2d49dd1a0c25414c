"""The tuning constants of the mixture model and of the choice among its fits, each with its reason."""

from typing import NamedTuple

# The sample on which the model is fitted.

SAMPLES = 4000  # This bounds the time of a fit. Small batches are drawn whole, and large ones share the rest.
FEWEST_PER_BATCH = 24  # Fewer would not show a batch's shift, so with very many batches the sample grows.
OUTLYING = 25  # A sample is left out beyond this multiple of the squared radius of 90% of its batch.
AXES = 64  # Wider data is modelled in its principal components. Outside them, an effect is a plain shift.
BASIS_FUNCTIONS = 24  # The most for numbers or memberships. The regression costs their number cubed.

# The mixture model.

SAMPLES_PER_COMPONENT = 30  # With fewer, a component would seldom hold several batches.
FEWEST_COMPONENTS, MOST_COMPONENTS = 8, 80  # The time of a fit grows with their number.
ROUNDS = 10  # of EM. It is stopped early, as it also slides batches along their differences in composition.
NOISE_OVER_EFFECT = 3.0  # The ratio of the two variances. An effect seen in three samples is halved.
LEVERAGE = 3  # Assignments are so much sharper for numbers, where one stray sample can tilt a slope.
USUAL_SHARE = 0.3  # A batch's free weights are smoothed with this much of the average composition.


class Assumptions(NamedTuple):
    """How much a fit takes for granted."""

    name: str
    evenness: float | None  # None lets compositions differ, 0 takes them to be equal, and more enforces that.
    sharpness: float  # The precision of a component, over the inverse mean squared distance to the nearest.
    most_samples: float  # No component counts for more, so that a large one cannot outvote the others.
    width: float  # of the kernel, as a share of the mean squared distance between components.
    affine: float  # The weight of the kernel's linear term, which lets a batch rotate and scale.
    damping: float  # Effects shrink along the directions in which samples vary within batches.


RIGID = Assumptions("rigid", 0, 0, 0, 0, 0, 0)  # This is a plain shift, which needs none of them.
CAUTIOUS = Assumptions("cautious", evenness=None, sharpness=5, most_samples=5, width=1, affine=0, damping=0.5)
NEUTRAL = Assumptions("neutral", evenness=0, sharpness=4, most_samples=8, width=0.5, affine=0, damping=0)
NEUTRAL_FOR_NUMBERS = NEUTRAL._replace(most_samples=30)  # A slope takes more samples than a shift does.
BOLD = Assumptions("bold", evenness=1, sharpness=4, most_samples=10, width=0.6, affine=1, damping=0.3)

# The vote for a first shift.

MODES = 16  # that sum up a batch. A vote costs their number to the fourth power.
NEARLY_BEST = 0.8  # Of the shifts with this share of the most votes, the shortest is taken.

# The score by which a fit is chosen. Its unit is the log of a squared distance.

QUERIES = 1000  # The samples whose neighbours are looked at.
MIXED_ENOUGH = 0.95  # Local mixing above this is noise, and earns nothing.
BEYOND_CHANCE = (
    2  # An effect of numbers counts if it has this multiple of the variance that shuffled ones get.
)
MARGIN = 0.018  # A fit that assumes more must win by this much, so that noise does not choose.
WEIGHTS = {
    "shape": 1.0,
    "mixing": 0.45,
    "evenness": 0.1,  # It shows a shift amid much noise. More would pay for overlaying different classes.
    "tearing": -1.0,
    "warping": -1.0,
    "agreement": 4.0,  # With `keep`, the classes outweigh what X alone suggests.
}

# What counts as evidence.

CLEAR = 0.15  # A smaller shared shape, or a smaller lead in the score, is reported as an assumption.
SHAPE_PER_WARPING = 1.5  # So much shared shape can come from warping batches that have nothing in common.
EVEN = 0.8  # With this evenness, batches are found in the same places throughout.
WARPED = 0.1  # An effect that varies by less than this share of a batch's spread is called a shift.

# `keep`.

HELD_OUT = 3  # One in so many samples of known class judges whether the classes help.
TOLERATED_LOSS = 0.015  # The classes are used unless they may cost this much agreement on those samples.
