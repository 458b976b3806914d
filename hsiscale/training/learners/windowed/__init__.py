"""Training on each label's whole window, which lets the spatial factors move.

The paper's preset, a rank above 1 and the alternating solver need it. The default keeps its
spatial factors fixed, and trains far faster on smoothed pixels: see `committee`.
"""
