"""A model over a scene. In the order in which a pixel meets them:

matching    finds the model's bands in the scene, and checks their values
predictor   folds that match into the weights, and classifies one chunk
tiling      cuts the scene into tiles, and runs a job for each
maps        streams the tiles' results into files
points      predicts at labelled pixels alone, for training and the estimate
"""
