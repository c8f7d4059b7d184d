"""Line sampling."""
