__version__ = "0.1.0"

# Raise one when an older hsiscale would misread the new file.
CUBE_FORMAT_VERSION = 1
MODEL_FORMAT_VERSION = 4
