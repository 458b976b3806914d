"""From a scene and its labels to a model. `pipeline` runs these steps in order:

statistics, whitening   which bands to use, and the components in which training works
screening               which labels can be used
sample                  a bounded sample of the labels and of the scene, smoothed; and its `folds`
selection               `recipes` tried on those folds, and the votes that they earn
committee               the chosen `members` fitted to all the labels, with made-up `boundaries`
compaction, priors      one small network, leaning towards the classes that fill the scene
calibration             the smoothing and the temperature, from the same folds
prototypes              the labels that the model remembers, for the dissimilarity

`windowed` takes the place of `committee` where the spatial factors have to be trained.
"""
