"""The fit of a whole clip to one camera's keypoints, which then guides the filter."""
