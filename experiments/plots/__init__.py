"""Figures. They use no pyplot state, so they work without a screen and beside users' own."""
