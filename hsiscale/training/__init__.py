"""From a scene and its labels to a model. `pipeline` runs these steps, by the values in `policy`:

data/         survey                  the bands to use, and the components to work in
              screening               which labels can be used
              evidence                what each label weighs
              sample, folds           a bounded sample of the labels and the scene, smoothed
validation/   selection               `recipes` tried on those folds, and the votes that they earn
learners/     committee               the chosen recipes, fitted to all the labels
              windowed/               the same, where the spatial factors have to be trained
              compaction, priors      one small network, leaning towards the common classes
validation/   calibration             the smoothing and the temperature, from the same folds
data/         prototypes              the labels that the model remembers, for the dissimilarity
"""
