collect_ignore = ["in_qgis.py"]  # only QGIS's own Python can import it
