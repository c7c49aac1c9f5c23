"""How soon the particle search ends, beside other libraries and earlier releases."""
