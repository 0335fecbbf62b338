"""The predictive distribution at a block of sites.

A `request.PredictionRequest` says what is predicted, and `sites.Sites` say where. `choice.predictor_of` makes the
predictor. Where it can, that integrates over the posterior draws (`integration/`). Otherwise it is a composition
sampler, which takes each block of sites through three steps:

1. `kriging/` gives each process's conditional mean and scale in each draw, sped up by `interpolation/`.
2. `linear.py` adds the residual (`residuals.py`), mixes the processes (`mixing.py`), and adds the trend and the nugget.
3. `outputs/converters.py` turns those linear predictors into draws of the quantity.

Either way, `outputs/reducers.py` reduces the distribution to bands. A total needs draws that hold for all pixels
together, which `simulation/` supplies in step 2.
"""
