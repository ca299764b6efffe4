"""Convex events and their unions: as the user states them, and as bodies in standard normal coordinates."""

from rareis_torch.events.sets import Ball, Ellipsoid, Event, Polyhedron, Sublevel

__all__ = ["Ball", "Ellipsoid", "Event", "Polyhedron", "Sublevel"]
