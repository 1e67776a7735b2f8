"""McInnes's potential-function guidance."""
