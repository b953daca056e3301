"""Analyses of whole runs: error bars, forecasts, predictions and model comparison."""
