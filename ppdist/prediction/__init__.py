"""Prediction at a block of sites, by composition sampling.

A `request.PredictionRequest` says what is predicted, and `sites.Sites` say where. `timed.predictor_of` makes the
predictor, which takes each block of sites through four steps:

1. `kriging/` gives each process's conditional mean and scale in each draw, sped up by `interpolation/`.
2. `linear.py` adds the residual (`residuals.py`), mixes the processes (`mixing.py`), and adds the trend and the nugget.
3. `outputs/converters.py` turns those linear predictors into draws of the quantity.
4. `outputs/reducers.py` reduces the draws to bands.

A total needs draws that hold for all pixels together, which `simulation/` supplies in step 2.
"""
