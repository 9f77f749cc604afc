"""One recipe per layout, each turning a folder or table into snippets."""
