"""Cheap stand-ins for the model. They decide where it is called, and never enter an answer."""
