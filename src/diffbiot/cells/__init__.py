"""Built-in cells. In each, region 1 is the solid and region 2 the fluid."""

from diffbiot.cells.channels import cross

__all__ = ["cross"]
