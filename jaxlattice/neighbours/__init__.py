"""Orders of the cells, their neighbours, and the local solves of the likelihood and of kriging."""
