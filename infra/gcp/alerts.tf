# The alerts. They use PromQL, because a metric-absence condition cannot wait as long as a day.

locals {
  executions = "run_googleapis_com:job_completed_execution_count"

  # Cloud Monitoring limits how often a query over a long period may run.
  alert_interval = var.alert_after_hours > 26 ? "3600s" : "300s"

  alerts = {
    "no backup has succeeded" = <<-QUERY
      (sum(increase(${local.executions}{
        monitored_resource="cloud_run_job", job_name="${var.name}-backup", result="succeeded"
      }[${var.alert_after_hours}h])) or vector(0)) == 0
    QUERY

    "a job has failed" = <<-QUERY
      sum by (job_name) (increase(${local.executions}{
        monitored_resource="cloud_run_job", job_name=~"${var.name}-(backup|maintenance)", result="failed"
      }[1h])) > 0
    QUERY

    "some change events could not be processed" = <<-QUERY
      pubsub_googleapis_com:subscription_num_undelivered_messages{
        monitored_resource="pubsub_subscription",
        subscription_id="${google_pubsub_subscription.dead_letters.name}"
      } > 0
    QUERY
  }
}

resource "google_monitoring_notification_channel" "email" {
  count = var.alert_email == "" ? 0 : 1

  display_name = var.name
  type         = "email"
  labels       = { email_address = var.alert_email }

  depends_on = [google_project_service.api]
}

resource "google_monitoring_alert_policy" "alert" {
  for_each = local.alerts

  display_name          = "${var.name}: ${each.key}"
  combiner              = "OR"
  notification_channels = google_monitoring_notification_channel.email[*].id

  conditions {
    display_name = each.key

    condition_prometheus_query_language {
      query               = each.value
      evaluation_interval = local.alert_interval
    }
  }
}

# Damage needs its own alert: a failed task is retried, and the retry may pass with another sample.
resource "google_monitoring_alert_policy" "damage" {
  display_name          = "${var.name}: a check has found damage"
  combiner              = "OR"
  notification_channels = google_monitoring_notification_channel.email[*].id

  conditions {
    display_name = "damage"

    condition_matched_log {
      filter = <<-FILTER
        resource.labels.job_name="${var.name}-maintenance"
        jsonPayload.error=("CheckFailedError" OR "DamageError")
      FILTER
    }
  }

  alert_strategy {
    notification_rate_limit {
      period = "3600s"
    }
  }
}
