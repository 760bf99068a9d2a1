-- So that the end of one job costs the same in a run of any size.
CREATE INDEX jobs_by_key ON jobs (run_id, job_key);
CREATE INDEX jobs_open ON jobs (run_id, status) WHERE finished_at IS NULL;

-- Why it takes no jobs, in its own words.
ALTER TABLE agents ADD COLUMN problem TEXT;

-- The artifact of its name that this one has been merged with.
ALTER TABLE archives ADD COLUMN extends TEXT;
