"""What a fit returns: `Fit`, its errors and intervals, its text and its file."""
