"""The analyst's job: the default model, its forecast and scenarios, the verdict, and the files of a run."""
