"""The projected exponential methods of Carrel and Vandereycken (arXiv:2312.00172), and their Krylov spaces.

They are for matrices only. Start with `methods`.
"""
