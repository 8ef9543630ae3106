"""Interpret what users bring. What our own steps wrote is never interpreted again."""
