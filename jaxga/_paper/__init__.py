"""The paper: its experiments, figures and claims, and the page that reports them."""
