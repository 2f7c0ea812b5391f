# The service accounts and their permissions: one for backups, one for maintenance, and one that
# only starts the jobs and the service.

locals {
  # On GCS, overwriting an object also needs the permission to delete it.
  backup_deletes = ["locks/", "cloudrestic/checkpoints/", "cloudrestic/bundles/", "cloudrestic/uploads/"]
  deletes = {
    backup      = local.backup_deletes
    maintenance = concat(local.backup_deletes, ["snapshots/", "index/", "data/"])
  }

  # A backup sets the retention of new files, and `protect` extends that of old ones.
  retains = {
    backup      = ["storage.objects.setRetention"]
    maintenance = ["storage.objects.setRetention", "storage.objects.update"]
  }

  # These apply to the source for a backup, and to the target for a restore.
  acl_rights = {
    backup      = ["storage.objects.getIamPolicy"]
    maintenance = ["storage.objects.getIamPolicy", "storage.objects.setIamPolicy", "storage.objects.setRetention"]
  }
  buckets = { backup = var.source_bucket, maintenance = var.restore_bucket }
  settings = {
    for worker, bucket in local.buckets : worker => {
      bucket      = bucket
      permissions = concat(["storage.buckets.get"], var.with_acl ? local.acl_rights[worker] : [])
    } if bucket != ""
  }

  repository_objects = "projects/_/buckets/${var.repository_bucket}/objects/"
  source_objects     = "projects/_/buckets/${var.source_bucket}/objects/${var.source_prefix}"
}

resource "google_service_account" "worker" {
  for_each = local.deletes

  account_id = "${var.name}-${each.key}"
  depends_on = [google_project_service.api]
}

resource "google_service_account" "invoker" {
  account_id = "${var.name}-invoker"
  depends_on = [google_project_service.api]
}

resource "google_secret_manager_secret_iam_member" "password" {
  for_each = local.deletes

  secret_id = var.password_secret
  role      = "roles/secretmanager.secretAccessor"
  member    = google_service_account.worker[each.key].member
}

resource "google_storage_bucket_iam_member" "read_repository" {
  for_each = local.deletes

  bucket = google_storage_bucket.repository.name
  role   = "roles/storage.objectViewer"
  member = google_service_account.worker[each.key].member
}

resource "google_storage_bucket_iam_member" "add_to_repository" {
  for_each = local.deletes

  bucket = google_storage_bucket.repository.name
  role   = "roles/storage.objectCreator"
  member = google_service_account.worker[each.key].member
}

resource "google_storage_bucket_iam_member" "delete_from_repository" {
  for_each = local.deletes

  bucket = google_storage_bucket.repository.name
  role   = "roles/storage.objectUser"
  member = google_service_account.worker[each.key].member

  condition {
    title = "Only in some folders"
    expression = join(" || ", [
      for folder in each.value : "resource.name.startsWith(${jsonencode("${local.repository_objects}${folder}")})"
    ])
  }
}

# Google's own roles that may set a retention may also remove one, or delete any file.
resource "google_project_iam_custom_role" "retain" {
  for_each = { for worker, permissions in local.retains : worker => permissions if var.object_retention }

  role_id     = replace("${var.name}_${each.key}_retain", "-", "_")
  title       = "${var.name}: set retentions in ${each.key}"
  permissions = each.value
  depends_on  = [google_project_service.api]
}

resource "google_storage_bucket_iam_member" "retain" {
  for_each = google_project_iam_custom_role.retain

  bucket = google_storage_bucket.repository.name
  role   = each.value.name
  member = google_service_account.worker[each.key].member
}

resource "google_storage_bucket_iam_member" "read_source" {
  bucket = var.source_bucket
  role   = "roles/storage.objectViewer"
  member = google_service_account.worker["backup"].member

  # Listing is a permission on the whole bucket, and cannot be limited to a prefix.
  dynamic "condition" {
    for_each = compact([var.source_prefix])
    content {
      title = "Only under the prefix"
      expression = join(" || ", [
        "resource.type == 'storage.googleapis.com/Bucket'",
        "resource.name.startsWith(${jsonencode(local.source_objects)})",
      ])
    }
  }
}

# `source_at` reads the bucket's versioning and lifecycle rules, and a comparison its default key.
resource "google_project_iam_custom_role" "settings" {
  for_each = local.settings

  role_id     = replace("${var.name}_${each.key}_settings", "-", "_")
  title       = "${var.name}: settings of objects in ${each.key}"
  permissions = each.value.permissions
  depends_on  = [google_project_service.api]
}

resource "google_storage_bucket_iam_member" "settings" {
  for_each = local.settings

  bucket = each.value.bucket
  role   = google_project_iam_custom_role.settings[each.key].name
  member = google_service_account.worker[each.key].member
}

resource "google_storage_bucket_iam_member" "write_target" {
  for_each = toset(compact([var.restore_bucket, var.mirror_bucket]))

  bucket = each.key
  role   = "roles/storage.objectUser"
  member = google_service_account.worker["maintenance"].member

  lifecycle {
    precondition {
      condition     = each.key != var.repository_bucket
      error_message = "restore_bucket and mirror_bucket must differ from repository_bucket."
    }
  }
}

resource "google_cloud_run_v2_job_iam_member" "start" {
  for_each = local.jobs

  name     = google_cloud_run_v2_job.job[each.key].name
  location = var.region
  role     = "roles/run.invoker"
  member   = google_service_account.invoker.member
}
