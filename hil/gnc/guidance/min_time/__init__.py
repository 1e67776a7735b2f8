"""Minimum-time slews: a spline of attitudes, timed to the limits and bent round the cones."""
