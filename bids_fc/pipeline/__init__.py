"""The only package that joins the steps: Nipype interfaces, graph builders and the two analysis levels."""
