"""Plots and the HTML report."""

from .document import Report

__all__ = ["Report"]
