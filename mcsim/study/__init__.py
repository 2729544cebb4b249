"""What a study is: samples, estimates, experiments, their files and their random streams."""
