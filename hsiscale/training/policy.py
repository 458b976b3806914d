"""Every tuned value of training, with its reason. The paper's own are in `rules`.

`python -m benchmarks.ablation` switches each rule off, and moves each value both ways. A gain
below is what its rule adds there, in points of overall accuracy: as a mean, whose noise is 0.2,
and in the case that needs it most. docs/training.md has the method.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    # What a label is worth. A point is 1, and a polygon 1 more for every so many pixels.
    alike_pixels: int = 48

    # How many labels each step takes. Training behaves differently beyond each of these.
    few_labels: int = 400  # Up to so many get all their neighbours, and twice as many none.
    most_fitted: int = 1000  # The folds' networks train on at most so many.
    most_sampled: int = 8000  # The sample that is held out in folds.
    labels_in_all_members: int = 32_000  # The members times the labels, which bounds the cost.
    # More are as a rule a whole map, which shows real boundaries, and needs no copies. A sample of
    # this size takes most of the iterations, and all of them take the last few.
    many_labels: int = 200_000
    full_passes: int = 8
    least_of_a_class: int = 20  # A rare class keeps so many in any sample.

    # What is read of the scene.
    sampled_blocks: int = 24  # For the bands' statistics: so many with labels, as many anywhere.
    measured_pixels: int = 24_000  # Of those blocks. They are enough for 200 bands.
    survey_pixels: int = 4096  # Enough to know the classes' shares of the scene.
    survey_square: int = 6  # A large scene is surveyed in such squares, which need fewer reads.
    gap_factors: int = 32  # That describe a pixel on all its dates, to fill those that it lacks.

    # The components in which training works.
    least_noisy_components: int = 48
    largest_components: int = 16
    least_signal: float = 0.02  # What MNF gives a component that is all noise.
    signal_power: float = 0.125  # What stands in for MNF in a table: the variances to this power.
    input_variance: float = 16.0  # In all, so that a decay means the same for every scene.

    # Folds. They are dealt by class: dealing them by distance harmed the map and the estimate.
    folds: int = 8  # Each fold's network sees most of the labels, and they stay cheap.
    longest_group: int = 16  # Pixels. In a longer patch, one end is no giveaway for the other.
    lone_share: float = 0.1  # Where so many labels touch no other, they are scattered points.

    # Made-up copies of the labels. Boundaries gain 0.2 and 10.7, shade 0.2 and 2.5. Strips cost
    # 0.1, but without them 44% of North Carolina's motorway is forest, and with them 9%.
    farthest_edge: float = 3.0  # Pixels. The widest unit sees little beyond it.
    enough_points: int = 80  # Points fall near real boundaries, so with these no copy is needed.
    share_on_strips: float = 1 / 3  # Of the copies. The others lie beside an edge.
    shade: float = 0.15  # The σ of the log of the random factor on a spectrum.

    # Neighbours that join a few labels. They gain 0.7 and 6.6.
    neighbours: int = 1000  # So many pixels are tried in all.
    largest_joined: int = 25  # Pixels. A larger polygon shows by itself how its class varies.
    neighbours_reach: int = 12  # Pixels from a label. Within less, they would be too like it.
    sure: float = 0.7  # The probability of a label's class that lets a neighbour join it.

    # Cover fractions, and libraries.
    pure: float = 0.95  # A label with this share of one class is mixed with others.
    least_mixed_share: float = 0.1  # Of the labels, for their held-out error to mean something.
    mixtures: int = 4000
    chances_of_parts: tuple[float, ...] = (0.1, 0.45, 0.35, 0.1)  # Of a mixture having 1, 2 ...
    darkest_part: float = 0.3  # The most light that shade takes from a part.
    class_balance: float = 0.25  # At 0 classes are mixed as often as labelled, and at 1 equally.
    synthetic_evidence: float = 30  # In labels: the most that held-out mixtures count for.
    fraction_iterations: int = 150  # Shares need a closer fit than the largest of them does.
    fraction_whitenings: tuple[str, ...] = ("none", "half")
    fraction_widths: tuple[tuple[float, ...], ...] = ((0.0, 1.5),)
    fraction_decays: tuple[float, ...] = (1e-4, 6e-4, 4e-3, 3e-2)

    # One class alone, against so many random pixels of the scene.
    other_pixels: int = 1000
    one_class_penalty: float = 0.1  # Divided by the labels' evidence, it is the decay.
    most_of_one_class: float = 0.9  # Of the scene.
    filter_shrinkage: float = 0.01  # Of the total variance. It hides the noise of one spectrum.
    least_free_share: float = 0.1  # Of the scene, that holds none of a material that is sought.
    free_score: float = 0.35  # Of the way from those pixels to the material. Others hold some.
    threshold_gap: float = 0.25  # Of the way from the class's usual logit down to the scene's.

    # Quantities. A decay is one of these penalties, divided by the number of labels.
    quantity_iterations: int = 80
    quantity_widths: tuple[tuple[float, ...], ...] = ((0.0,), (1.0, 3.0))
    quantity_penalties: tuple[float, ...] = (0.1, 1.0, 10.0)
    quantity_trust: float = 0.25  # As `trust`, for the log of the error and the root of the labels.
    halvings: int = 4  # At least, of the labels by place, into the groups that are held out.
    least_reach: float = 4  # Pixels. Nearer labels share most of their windows.
    units_per_quantity: int = 48  # At most. More took longer, and mapped no better.
    quantity_coordinates: int = 16  # As `prototype_coordinates`. The uncertainty needs them.
    usual_error_growth: float = 0.15  # The σ of the prior on `Quantity.error_growth`.
    library_shapes: int = 20  # That make up a library's spectra. What they leave is noise.

    # Clusters, which also give the first places to label.
    clustered_pixels: int = 12_000
    cluster_components: int = 20  # The largest, half whitened.
    cluster_widths: tuple[float, ...] = (0.0, 1.5)
    cluster_starts: int = 4
    cluster_iterations: int = 25

    # The live map's draft.
    most_drafted: int = 200  # Of the labels that changed.
    draft_iterations: int = 60
    draft_sure: float = 0.7  # A label stops pulling once its class has this probability.

    # The patch that a click labels.
    patch_radius: int = 4  # Pixels.
    patch_tolerance: float = 0.3  # A squared distance between spectra, beside `input_variance`.

    # The recipes that are tried, each with and without shade.
    # From trusting variance to trusting noise. They gain 0.3 and 1.9, 0.0 and 1.8, 0.1 and 3.3.
    whitenings: tuple[str, ...] = ("none", "half", "mnf")
    # For pixels, 0.8 and 7.5; for fields, 1.9 and 8.6. Logistic regression takes each alone.
    widths: tuple[tuple[float, ...], ...] = ((0.0,), (1.5, 3.0))
    decay: float = 3e-4
    least_units: int = 32  # A member has two units for each class, and at least so many.

    # The vote among them gains 0.9 and 4.4, and several members 2.1 and 18.3 over the best one.
    trust: float = 0.2  # A vote falls by e ** -trust for each label's worth of Brier score.
    least_vote: float = 0.01  # Beside the best. Those with less add 0.0, and only take time.
    first_folds: int = 2  # After so many, a recipe with less than this vote is given up.
    hopeless_vote: float = 0.002
    least_members: int = 3  # So many train even past `labels_in_all_members`.

    # Solvers.
    iterations: int = 60  # Of L-BFGS, unless the user says. Half as many rank the recipes.
    spatial_freedom: float = 0.003  # How far trained spatial factors may drift; see `Objective`.
    settled: float = 1e-5  # A sweep that lowers the loss by a smaller share is the last.
    convex_steps: int = 30  # For each factor in a sweep: of logistic regression,
    spectral_steps: int = 20  # of a network's spectral factor,
    other_steps: int = 5  # and of its far smaller others.

    # The least that a rare class weighs, and the lean to common ones, which gains 0.2 and 3.3.
    least_class_weight: float = 0.3  # Beside the class with the most evidence,
    enough_of_a_class: int = 60  # or so many points' worth, which need no help to be learnt.
    least_class_share: float = 0.1  # Of an equal share, so that none is lost in a whole map.
    prior_step: float = 0.7  # Of expectation-maximisation. More can wipe a class off the map.
    least_prior_ratio: float = 0.25  # Of the scene's share to the labels'. Less loses lone pixels.

    # Making the network smaller, so that it predicts faster. It costs under 0.1.
    most_compact_units: int = 144  # Or, with very many classes, those of two members.
    logit_error: float = 0.02  # The relative change that fewer units may cause.
    input_error: float = 0.1  # The same in the units' inputs, for fewer components.

    # Smoothing gains 1.0 and 7.7. The handicap costs 0.2, but without it the motorway is lost.
    smoothing_radius: int = 6  # Pixels, unless the user says.
    edge_sharpness: float = 1.6  # How much larger differences look to the smoothing as a prior.
    clear_gain: float = 1.2  # In labels' worth of Brier score, for polygons to overrule that.
    unsmoothed_gain: float = 0.2  # The share of the Brier score that no smoothing must save.

    # The labels that a model remembers, for the dissimilarity.
    prototype_width: float = 0.7  # Enough to steady a pixel against noise.
    prototype_coordinates: int = 32  # With the next, this sets the cost for each pixel.
    most_prototypes: int = 256  # Chosen to cover all the labels.
    # At 0, a scene of small fields had 37% of its pixels marked, and at this 2%. At 1, fewer
    # pixels of a class that nobody labelled were found.
    boundary_leeway: float = 0.8
    whisker: float = 1.5  # Interquartile ranges, as in Meyer and Pebesma (2021).


POLICY = Policy()
