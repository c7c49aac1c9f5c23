"""What a problem's jaxpr proves: degrees, convexity, kinks, and maxima that can be lifted."""
