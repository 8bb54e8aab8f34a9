"""Removing a uniform blur from a photograph."""

from .interface import Deblurred, deblur

__all__ = ["Deblurred", "deblur"]
