"""Every tuned value of training, with its reason. The paper's own are in `presets`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    # How many labels each step takes. Training behaves differently beyond each of these.
    most_fitted: int = 1000  # The folds' networks train on at most so many.
    # Up to so many get two copies with made-up boundaries, and more get one.
    most_with_two_boundaries: int = 1000
    most_sampled: int = 8000  # The sample that is held out in folds.
    # The committee's members times the labels, which bounds its cost.
    labels_in_all_members: int = 32_000
    most_grouped: int = 200_000  # Polygons are looked for among at most so many,
    grouped_square: int = 64  # taken in squares of this side.
    # More are as a rule a whole map, which shows real boundaries.
    most_with_boundaries: int = 200_000
    most_in_every_round: int = 400_000  # More take most of their iterations on a sample
    warm_up_labels: int = 100_000  # of this size,
    warm_up_square: int = 16  # in squares of this side,
    full_passes: int = 8  # and then so many on them all.
    least_of_a_class: int = 20  # A rare class keeps so many in any sample.

    # What is read of the scene.
    labelled_blocks: int = 32  # For the bands' statistics, where it matters most,
    other_blocks: int = 16  # and anywhere else.
    # A band that varies by less than this share of its size is left out.
    constant_band: float = 1e-7
    gap_factors: int = 32  # That describe a pixel on all its dates, to fill those that it lacks.
    survey_pixels: int = 4096  # Enough to know the classes' shares of the scene.
    most_surveyed_singly: int = 1 << 18  # Pixels. A larger scene is surveyed in squares,
    survey_square: int = 6  # of this side, which need fewer reads.
    denser_surveys: tuple[int, ...] = (4, 16)  # To look again, where most of the scene is nodata.

    # The components in which training works.
    least_noisy_components: int = 48  # Kept for their signal-to-noise ratio.
    largest_components: int = 16  # Kept for their variance,
    lost_variance: float = 0.02  # and more join them until no more than this is lost.
    least_signal: float = 0.02  # What MNF gives a component that is all noise.
    input_variance: float = 16.0  # In all, so that a decay means the same for every scene.

    # Folds.
    folds: int = 8  # Each fold's network sees most of the labels, and they stay cheap.
    longest_group: int = 16  # Pixels. In a longer patch, one end is no giveaway for the other.
    solid_share: float = 0.5  # Of a patch's pixels, that must look like a polygon's.
    lone_share: float = 0.1  # Where so many labels touch no other, they are scattered points.
    clusterings: int = 8  # Ways of dealing the folds, of which the best is kept.
    distance_queries: int = 2000  # Labels enough to know how far apart the folds lie.

    # Made-up boundaries.
    farthest_edge: float = 3.0  # Pixels. The widest unit sees little beyond it.
    strip_width: float = 1.0  # Pixels. The thinnest road that a map can show.
    share_on_strips: float = 1 / 3  # Of the copies. The others lie beside an edge.
    donors: int = 512  # Labels to put beyond the edges, which travel with each job.

    # The recipes that are tried.
    # From trusting variance to trusting noise.
    whitenings: tuple[str, ...] = ("none", "half", "mnf")
    # From pixels to fields.
    widths: tuple[tuple[float, ...], ...] = ((0.0,), (0.0, 1.5, 3.0), (1.5, 3.0), (3.0,))
    # A class has one unit, so one width.
    logistic_widths: tuple[tuple[float, ...], ...] = ((0.0,), (0.7,), (1.5,), (3.0,))
    decays: tuple[float, ...] = (2e-3, 2e-4)  # For every recipe,
    strong_decay: float = 2e-2  # and for the simplest, where labels are noisy.
    least_units: int = 32  # A member has two units for each class,
    most_units: int = 256  # within these bounds.
    logistic_start: float = 0.1  # With no hidden layer to diversify, it starts small.

    # The vote among them.
    trial_iterations: int = 30  # Enough to rank the recipes.
    screening_folds: int = 2  # All the recipes run on these, and the hopeful on the rest.
    trust: float = 0.5  # A vote falls by e ** -trust for each label's worth of Brier score.
    most_evidence: int = 200  # Labels. Beyond that, the folds' noise would pass for evidence.
    hopeless: float = 0.05  # A share of the best recipe's vote.
    least_screened: int = 8  # Recipes that go on, since two folds can mislead.
    least_members: int = 3  # However many labels there are.
    most_members: int = 16  # However few.

    # Solvers.
    iterations: int = 60  # Of L-BFGS, unless the user says.
    spatial_freedom: float = 0.003  # How far trained spatial factors may drift; see `Objective`.
    settled: float = 1e-5  # A sweep that lowers the loss by a smaller share is the last.
    convex_steps: int = 30  # For each factor in a sweep: of logistic regression,
    spectral_steps: int = 20  # of a network's spectral factor,
    other_steps: int = 5  # and of its far smaller others.

    # Rare and common classes.
    least_class_share: float = 0.1  # Of an equal share of the loss, so that no class is ignored.
    prior_step: float = 0.5  # Of expectation-maximisation. More can wipe a class off the map.
    largest_prior_ratio: int = 20  # Between a class's shares of the scene and of the loss.

    # Making the network smaller, so that it predicts faster.
    most_compact_units: int = 144  # Or, with very many classes,
    compact_units_a_class: int = 4  # so many for each.
    logit_error: float = 0.02  # The relative change that fewer units may cause.
    input_error: float = 0.1  # The same in the units' inputs, for fewer components.

    # Smoothing.
    smoothing_radius: int = 6  # Pixels, unless the user says.
    clear_gain_for_points: float = 0.5  # In labels' worth of Brier score.
    clear_gain_for_polygons: float = 1.0  # They cannot show what smoothing wipes out.

    # The labels that a model remembers, for the dissimilarity.
    prototype_width: float = 0.7  # Enough to steady a pixel against noise.
    prototype_coordinates: int = 32  # With the next, this sets the cost for each pixel.
    most_prototypes: int = 256  # Chosen to cover all the labels.
    # At 0, a scene of small fields had 37% of its pixels marked, and at this 2%. At 1, fewer
    # pixels of a class that nobody labelled were found.
    boundary_leeway: float = 0.8
    whisker: float = 1.5  # Interquartile ranges, as in Meyer and Pebesma (2021).


POLICY = Policy()
