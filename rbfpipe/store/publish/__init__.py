"""Publishing: a staged store replaces the old one, whole or not at all. Start at `workspace.Workspace`.

`guards` refuses dangerous paths, `lock` keeps out a second run, and `append` carries old time steps over. The
last step is `swap` on a disk and `promote` in a bucket.
"""
