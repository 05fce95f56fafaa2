"""What xcolloc reads, for the error about a file that is something else."""

FORMATS_READ = (
    "xcolloc reads tables (CSV and other text, .xlsx, Geosoft XYZ, ASEG-GDF2, MGD77 and MGD77T) "
    "with xc.read_table; grids (netCDF, GRAVSOFT, ICGEM, GTX, ISG, SRTM, GeoTIFF and other rasters "
    "of GDAL) with xc.read_grid; altimetry in netCDF with xc.open_tracks; and coefficients with "
    "xc.ReferenceField.from_icgem. Text may be gzipped or zipped. Export anything else as CSV or "
    "GeoTIFF."
)
