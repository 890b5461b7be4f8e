"""Figures. Nothing here is imported until a result is asked to draw itself."""
