"""The steps of ``read_prices``.

``files`` finds the bytes, and ``cells`` splits them into rows. ``table`` finds the dates and the
header. ``long`` or ``wide`` picks the cells that are prices, by the words in ``labels`` and the
tests in ``evidence``. ``assembling`` reads those cells with ``dates`` and ``numbers``.
"""
