"""A model over a scene. In the order in which a pixel meets them:

matching        finds the model's bands in the scene
fitness         checks the scene's values, and `seasons` its dates
folding         folds that match into the weights
predictor       classifies one chunk, and asks `dissimilarity` how unlike the labels it is
tiling          cuts the scene into tiles, and runs a job for each
maps            streams the tiles' results into files
points          predicts at a list of pixels, for training and the estimate
"""
