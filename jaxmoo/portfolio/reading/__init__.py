"""The steps of ``read_prices``.

1. ``files`` finds the bytes, and ``cells`` splits them into rows.
2. ``table`` finds the dates and the header.
3. ``long`` or ``wide`` picks the cells that are prices. A wide table has an asset and a field for
   each column (``headers``), one asset's fields (``quotes``), or assets alone (``screening``).
   They go by the ``labels``, which are looked up in the ``vocabulary``, and by the ``evidence`` of
   the numbers.
4. ``assembling`` reads those cells with ``dates`` and ``numbers``; ``merging`` joins several files.
"""
