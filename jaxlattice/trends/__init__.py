"""Trends, covariates and factors: their design, their removal, and the tables of a fitted one."""
