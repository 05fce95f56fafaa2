"""One module or folder for each method. All run through xcolloc.pipeline."""
