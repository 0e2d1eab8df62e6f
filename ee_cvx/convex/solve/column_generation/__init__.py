"""One cone for a bundle of subcarriers, refined by the duals until no link has more to offer."""
