"""Files: models, results and tables of cases."""
