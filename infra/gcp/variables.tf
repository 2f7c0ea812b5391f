variable "project" {
  type = string
}

variable "region" {
  type    = string
  default = "us-central1"
}

variable "name" {
  description = "The prefix of the names of all resources."
  type        = string
  default     = "cloudrestic"

  validation {
    condition     = can(regex("^[a-z][a-z0-9-]{2,17}$", var.name))
    error_message = "Use 3 to 18 lowercase letters, digits and dashes, because the names of service accounts must be short."
  }
}

variable "image" {
  description = "The image built from infra/Dockerfile."
  type        = string
}

variable "source_bucket" {
  description = "The bucket to back up."
  type        = string
}

variable "source_prefix" {
  description = "Back up only the objects with this prefix. The source bucket then needs uniform bucket-level access."
  type        = string
  default     = ""

  validation {
    condition     = can(regex("^([^/]+/)*$", var.source_prefix))
    error_message = "The prefix must be empty, or end in a slash."
  }
}

variable "exclude" {
  description = "Leave out the objects that match these patterns, as with `backup --exclude`."
  type        = list(string)
  default     = []

  validation {
    condition     = alltrue([for pattern in var.exclude : !strcontains(pattern, "\n")])
    error_message = "A pattern cannot contain a line break. Write ? for one."
  }
}

variable "skip_archived" {
  description = "Leave out archived objects. GCS reads every class at once, so nothing on it counts as archived."
  type        = bool
  default     = false
}

variable "workers" {
  description = "How many tasks share a scheduled backup."
  type        = number
  default     = 1

  validation {
    condition     = var.workers >= 1 && var.workers <= 250 && floor(var.workers) == var.workers
    error_message = "Use a whole number from 1 to 250."
  }
}

variable "with_acl" {
  description = "Save the objects' ACLs and retentions, and let restores set them."
  type        = bool
  default     = false
}

variable "repository_bucket" {
  description = "The name of the bucket to create for the repository."
  type        = string
}

variable "password_secret" {
  description = "The ID of the Secret Manager secret in this project that holds the password."
  type        = string
}

variable "backup_schedule" {
  description = "The schedule of backups, in UTC."
  type        = string
  default     = "0 3 * * *"
}

variable "maintenance_schedule" {
  description = "The schedule of maintenance (forget, prune, check and mirror), in UTC."
  type        = string
  default     = "0 15 * * 0"
}

variable "update_on_change" {
  description = "Make a snapshot for every changed object. Use this only for buckets that change slowly."
  type        = bool
  default     = false
}

variable "keep" {
  description = "The retention policy, as fields of the forget event."
  type        = map(string)
  default     = { keep_within = "2d", keep_daily = 7, keep_weekly = 5, keep_monthly = 12 }
}

variable "check_percent" {
  description = "The percentage of the data that each check reads."
  type        = number
  default     = 5
}

variable "undelete_days" {
  description = "The number of days that the bucket keeps deleted repository files, from 7 to 90."
  type        = number
  default     = 14
}

variable "object_retention" {
  description = "Create the bucket with object retention and versioning, and extend the retention in each maintenance run."
  type        = bool
  default     = false
}

variable "memory_mib" {
  description = "The memory of each container in MiB, from 512 to 4096, which is the maximum for one CPU."
  type        = number
  default     = 1024
}

variable "restore_bucket" {
  description = "An existing bucket that restores may write to."
  type        = string
  default     = ""
}

variable "mirror_bucket" {
  description = "An existing bucket that maintenance mirrors the repository to."
  type        = string
  default     = ""
}

variable "alert_email" {
  type    = string
  default = ""
}

variable "alert_after_hours" {
  description = "Raise an alert when no backup has succeeded for this many hours."
  type        = number
  default     = 26
}
