# The repository, and the scheduled jobs that fill and maintain it.

terraform {
  required_version = ">= 1.5"

  required_providers {
    google = {
      source  = "hashicorp/google"
      version = "~> 7.0"
    }
  }
}

provider "google" {
  project = var.project
  region  = var.region
}

locals {
  job_seconds = 3600

  shared_environment = {
    RESTIC_REPOSITORY        = "gs://${google_storage_bucket.repository.name}"
    RESTIC_HOST              = var.name
    CLOUDRESTIC_MEMORY_LIMIT = "${var.memory_mib}M"
  }

  backup_environment = merge(local.shared_environment, {
    CLOUDRESTIC_SOURCE        = "gs://${var.source_bucket}/${var.source_prefix}"
    CLOUDRESTIC_INIT          = "true"
    CLOUDRESTIC_EXCLUDE       = join("\n", var.exclude)
    CLOUDRESTIC_SKIP_ARCHIVED = tostring(var.skip_archived)
    CLOUDRESTIC_WITH_ACL      = tostring(var.with_acl)
  })

  jobs = {
    backup = {
      schedule    = var.backup_schedule
      tasks       = var.workers
      environment = local.backup_environment
      events      = [jsonencode({ action = "backup" })]
    }
    maintenance = {
      schedule    = var.maintenance_schedule
      tasks       = 1
      environment = local.shared_environment
      events = compact([
        var.object_retention ? jsonencode({ action = "protect" }) : "",
        jsonencode(merge(var.keep, { action = "forget" })),
        jsonencode({ action = "prune" }),
        jsonencode({ action = "check", read_data_subset = "${var.check_percent}%" }),
        var.mirror_bucket == "" ? "" : jsonencode({ action = "mirror", destination = "gs://${var.mirror_bucket}" }),
      ])
    }
  }
}

resource "google_project_service" "api" {
  for_each = toset(["cloudscheduler", "iam", "monitoring", "pubsub", "run", "secretmanager", "storage"])

  service            = "${each.key}.googleapis.com"
  disable_on_destroy = false
}

resource "google_storage_bucket" "repository" {
  name                        = var.repository_bucket
  location                    = var.region
  uniform_bucket_level_access = true
  public_access_prevention    = "enforced"
  enable_object_retention     = var.object_retention ? true : null

  # A retention protects old versions, so a deleted file has to become one.
  dynamic "versioning" {
    for_each = var.object_retention ? [true] : []
    content {
      enabled = true
    }
  }

  # Every run lists the locks, and their old versions are worth nothing.
  dynamic "lifecycle_rule" {
    for_each = { for prefix, days in { "" = var.undelete_days, "locks/" = 1 } : prefix => days if var.object_retention }
    content {
      condition {
        days_since_noncurrent_time = lifecycle_rule.value
        matches_prefix             = compact([lifecycle_rule.key])
        with_state                 = "ARCHIVED"
      }
      action {
        type = "Delete"
      }
    }
  }

  soft_delete_policy {
    retention_duration_seconds = var.undelete_days * 86400
  }

  # Delete the leftover parts of large uploads that never finished.
  lifecycle_rule {
    condition {
      age            = 2
      matches_prefix = ["cloudrestic/uploads/"]
    }
    action {
      type = "Delete"
    }
  }

  lifecycle {
    prevent_destroy = true
  }

  depends_on = [google_project_service.api]
}

resource "google_cloud_run_v2_job" "job" {
  for_each = local.jobs

  name                = "${var.name}-${each.key}"
  location            = var.region
  deletion_protection = false

  template {
    task_count = each.value.tasks

    template {
      service_account = google_service_account.worker[each.key].email
      timeout         = "${local.job_seconds}s"

      # An incomplete run exits with 75, and the retry resumes it. Ten is Cloud Run's maximum.
      max_retries = 10

      containers {
        image   = var.image
        command = ["python", "-m", "cloudrestic.serverless.gcp"]
        args    = each.value.events

        resources {
          limits = { cpu = "1", memory = "${var.memory_mib}Mi" }
        }

        dynamic "env" {
          for_each = merge(each.value.environment, { CLOUDRESTIC_MAX_DURATION = "${local.job_seconds}s" })
          content {
            name  = env.key
            value = env.value
          }
        }

        env {
          name = "RESTIC_PASSWORD"
          value_source {
            secret_key_ref {
              secret  = var.password_secret
              version = "latest"
            }
          }
        }
      }
    }
  }

  depends_on = [google_secret_manager_secret_iam_member.password]
}

resource "google_cloud_scheduler_job" "job" {
  for_each = local.jobs

  name      = "${var.name}-${each.key}"
  schedule  = each.value.schedule
  time_zone = "Etc/UTC"

  retry_config {
    retry_count = 3
  }

  http_target {
    http_method = "POST"
    uri         = "https://run.googleapis.com/v2/${google_cloud_run_v2_job.job[each.key].id}:run"

    oauth_token {
      service_account_email = google_service_account.invoker.email
    }
  }
}

output "repository" {
  value = local.shared_environment.RESTIC_REPOSITORY
}
