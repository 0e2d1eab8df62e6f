"""The declarative route: the model in cvxpy, solved by a cone solver and judged by our audit and bound."""
