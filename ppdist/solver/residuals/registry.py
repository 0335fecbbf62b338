"""The solver's part for each form of residual that `model.process.PROCESSES` names."""

from ppdist.model.process import Process
from ppdist.solver.residuals.dense import DenseResidual
from ppdist.solver.residuals.diagonal import DiagonalResidual, NoProcess, OmittedResidual
from ppdist.solver.residuals.residual import Residual
from ppdist.solver.residuals.sparse import SparseResidual

RESIDUALS: dict[str, Residual] = {
    "omitted": OmittedResidual(),
    "diagonal": DiagonalResidual(),
    "sparse": SparseResidual(),
    "dense": DenseResidual(),
}


def residual_of(process: Process) -> Residual:
    return RESIDUALS[process.residual] if process.spatial else NoProcess()
