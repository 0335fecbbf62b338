"""What a kernel takes from the space in which the plots lie: a plane has two axes, and the globe three."""

from dataclasses import replace

from ppdist.axes.space import Extent, Space, tangent_axes
from ppdist.errors import InputError
from ppdist.model.kernels.space_time import SpaceTimeKernel
from ppdist.model.kernels.spatial import Kernel

_ANISOTROPY_RADIUS = 2e6  # metres from the plots' centre, where the tangent plane shortens distances by 5%


def embedded(kernel: Kernel, space: Space, extent: Extent) -> Kernel:
    """Fill in Gneiting's δ, or the plane in which an anisotropic kernel measures directions.

    δ is half the number of axes over which distances run. On the globe, the plane is tangent at the plots' centre.
    """
    if isinstance(kernel, SpaceTimeKernel) and not kernel.anisotropic:
        return replace(kernel, power=space.axes / 2)
    if not (kernel.anisotropic and space.geographic):
        return kernel
    if extent.radius > _ANISOTROPY_RADIUS:
        raise InputError(
            f"The plots reach {extent.radius / 1000:,.0f} km from their centre, too far for one north. For an "
            "anisotropic kernel, give them in a projected CRS."
        )
    east, north, _ = tangent_axes(extent).tolist()
    return replace(kernel, plane=(tuple(east), tuple(north)))
