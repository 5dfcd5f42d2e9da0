"""The lock around Python's own parser, which reads expressions and the headers of .npy files.

Before Python 3.11.8, it raises SystemError if two threads build a syntax tree at the same time
(python/cpython#106905).
"""

import threading

parser_lock = threading.RLock()
