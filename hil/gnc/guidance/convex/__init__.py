"""Convex guidance, after Kim, Mesbahi, Singh and Hadaegh."""
