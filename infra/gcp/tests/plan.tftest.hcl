# Plans of the module with a mock of the provider, which still checks every argument.

mock_provider "google" {
  mock_resource "google_service_account" {
    defaults = {
      name   = "projects/my-project/serviceAccounts/worker@my-project.iam.gserviceaccount.com"
      email  = "worker@my-project.iam.gserviceaccount.com"
      member = "serviceAccount:worker@my-project.iam.gserviceaccount.com"
    }
  }

  mock_data "google_storage_project_service_account" {
    defaults = { member = "serviceAccount:storage@my-project.iam.gserviceaccount.com" }
  }
}

variables {
  project           = "my-project"
  image             = "images/cloudrestic:1"
  source_bucket     = "my-data"
  repository_bucket = "my-data-backups"
  password_secret   = "cloudrestic"
}

run "with_the_defaults" {
  command = plan

  assert {
    condition = [
      for event in google_cloud_run_v2_job.job["maintenance"].template[0].template[0].containers[0].args : jsondecode(event).action
    ] == ["forget", "prune", "check"]
    error_message = "Maintenance must forget, prune and check, in that order."
  }

  assert {
    condition = flatten(regexall(
      "objects/([^\"]*)", google_storage_bucket_iam_member.delete_from_repository["backup"].condition[0].expression
    )) == ["locks/", "cloudrestic/checkpoints/", "cloudrestic/bundles/", "cloudrestic/uploads/"]
    error_message = "A backup may delete only temporary files."
  }

  assert {
    condition = flatten(regexall(
      "objects/([^\"]*)", google_storage_bucket_iam_member.delete_from_repository["maintenance"].condition[0].expression
    )) == ["locks/", "cloudrestic/checkpoints/", "cloudrestic/bundles/", "cloudrestic/uploads/", "snapshots/", "index/", "data/"]
    error_message = "Maintenance may not delete the config or the keys."
  }

  assert {
    condition     = length(google_storage_bucket_iam_member.retain) + length(google_storage_bucket_iam_member.write_target) == 0
    error_message = "No optional permission may be granted."
  }

  assert {
    condition     = [for role in google_project_iam_custom_role.settings : role.permissions] == [toset(["storage.buckets.get"])]
    error_message = "Without with_acl, a backup may read only the settings of the source itself."
  }

  assert {
    condition     = length(google_storage_bucket.repository.versioning) == 0 && length(google_storage_bucket.repository.lifecycle_rule) == 1
    error_message = "Without a retention, the bucket keeps no old versions."
  }
}

run "with_every_option" {
  command = plan

  variables {
    name             = "my-nightly-backups"
    source_prefix    = "in/"
    exclude          = ["*.tmp", "a, b/"]
    skip_archived    = true
    with_acl         = true
    update_on_change = true
    object_retention = true
    restore_bucket   = "my-restores"
    mirror_bucket    = "my-mirror"
    alert_email      = "me@example.com"
  }

  assert {
    condition = alltrue([
      for container in [
        google_cloud_run_v2_job.job["backup"].template[0].template[0].containers[0],
        google_cloud_run_v2_service.updates.template[0].containers[0],
        ] : length(setsubtract(
          ["CLOUDRESTIC_SOURCE=gs://my-data/in/", "CLOUDRESTIC_EXCLUDE=*.tmp\na, b/", "CLOUDRESTIC_SKIP_ARCHIVED=true"],
          [for variable in container.env : "${variable.name}=${variable.value}" if variable.name != "RESTIC_PASSWORD"],
      )) == 0
    ])
    error_message = "Backups and updates must both know the source and what to leave out of it."
  }

  assert {
    condition = [
      for event in google_cloud_run_v2_job.job["maintenance"].template[0].template[0].containers[0].args : jsondecode(event).action
    ] == ["protect", "forget", "prune", "check", "mirror"]
    error_message = "Maintenance must protect first and mirror last."
  }

  assert {
    condition     = google_storage_bucket.repository.enable_object_retention && google_storage_bucket.repository.versioning[0].enabled
    error_message = "A retention needs object retention and versioning."
  }

  assert {
    condition = alltrue(flatten([
      for rule in google_storage_bucket.repository.lifecycle_rule : [
        for condition in rule.condition : condition.with_state == "ARCHIVED" || condition.matches_prefix == tolist(["cloudrestic/uploads/"])
      ]
    ]))
    error_message = "No lifecycle rule may delete a current file of the repository."
  }

  assert {
    condition = { for worker, grant in google_storage_bucket_iam_member.retain : worker => google_project_iam_custom_role.retain[worker].permissions } == {
      backup      = toset(["storage.objects.setRetention"])
      maintenance = toset(["storage.objects.setRetention", "storage.objects.update"])
    }
    error_message = "Both accounts must be able to set a retention, and neither to remove one."
  }
}

run "with_the_repository_as_a_target" {
  command = plan

  variables {
    restore_bucket = "my-data-backups"
  }

  expect_failures = [google_storage_bucket_iam_member.write_target]
}

run "with_workers" {
  command = plan

  variables {
    workers = 8
  }

  assert {
    condition     = [for job in ["backup", "maintenance"] : google_cloud_run_v2_job.job[job].template[0].task_count] == [8, 1]
    error_message = "Only the backup is spread over tasks."
  }
}
