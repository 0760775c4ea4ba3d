"""The experiments of Carrel and Vandereycken (arXiv:2312.00172), and the serial methods that they compare with."""
