"""Files of altimeter products and of other tracks."""
