from . import estimate_report, figures
from .write import write_report

__all__ = ["estimate_report", "figures", "write_report"]
