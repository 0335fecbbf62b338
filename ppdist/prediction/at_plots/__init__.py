"""The posterior at the fit's own plots: fitted values, residuals, and the terms of the criteria that compare models."""
