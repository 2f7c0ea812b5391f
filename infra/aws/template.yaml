AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: Backs up an S3 bucket to a restic repository, on a schedule and as objects change.

Parameters:
  SourceBucket:
    Description: The bucket to back up. Its change events arrive only if it is in this region.
    Type: String
    AllowedPattern: "[a-z0-9.-]{3,63}"
  SourcePrefix:
    Description: Back up only the keys with this prefix. It must be empty or end in a slash.
    Type: String
    Default: ""
    AllowedPattern: "([^/*?$]+/)*"
  Exclude:
    Description: Leave out the keys that match these patterns, as with `backup --exclude`.
    Type: CommaDelimitedList
    Default: ""
  SkipArchived:
    Description: Leave out archived objects. Otherwise every backup fails because it cannot read them.
    Type: String
    Default: "false"
    AllowedValues: ["true", "false"]
  CheckTags:
    Description: In full backups, ask for the tags of every object, as with `backup --check-tags`.
    Type: String
    Default: "false"
    AllowedValues: ["true", "false"]
  WithAcl:
    Description: Save ACLs and Object Lock settings, and let restores set them.
    Type: String
    Default: "false"
    AllowedValues: ["true", "false"]
  RepositoryPrefix:
    Description: The repository's prefix in the new bucket. It must be empty or end in a slash.
    Type: String
    Default: ""
    AllowedPattern: "([A-Za-z0-9_-]+/)*"
  PasswordSecretArn:
    Description: The full ARN of the Secrets Manager secret or SSM parameter that holds the password.
    Type: String
    AllowedPattern: "arn:[a-z-]+:(secretsmanager|ssm):[^*?]+"
  BackupSchedule:
    Description: The schedule of backups, in UTC.
    Type: String
    Default: cron(0 3 * * ? *)
  MaintenanceSchedule:
    Description: The schedule of maintenance (forget, prune, check and mirror), in UTC.
    Type: String
    Default: cron(0 15 ? * SUN *)
  UpdateOnChange:
    Description: Make snapshots from the events that the source bucket sends to EventBridge.
    Type: String
    Default: "true"
    AllowedValues: ["true", "false"]
  KeepWithin: {Type: String, Default: 2d, AllowedPattern: "([0-9]+[ymdh])+"}
  KeepDaily: {Type: Number, Default: 7, MinValue: 0}
  KeepWeekly: {Type: Number, Default: 5, MinValue: 0}
  KeepMonthly: {Type: Number, Default: 12, MinValue: 0}
  CheckPercent:
    Description: The percentage of the data that each check reads.
    Type: Number
    Default: 5
    MinValue: 1
    MaxValue: 100
  UndeleteDays:
    Description: The number of days that the bucket keeps deleted and overwritten repository files.
    Type: Number
    Default: 14
    MinValue: 1
  ObjectLock:
    Description: Enable Object Lock on the bucket, and extend the retention in each maintenance run.
    Type: String
    Default: "false"
    AllowedValues: ["true", "false"]
  Architecture:
    Description: The processor of the functions. It must match LAMBDA_ARCH of `make lambda-zip`.
    Type: String
    Default: x86_64
    AllowedValues: [x86_64, arm64]
  MemorySize: {Type: Number, Default: 1024, MinValue: 256, MaxValue: 10240}
  Workers:
    Description: How many functions share a scheduled backup, and at most any other action in ranges.
    Type: Number
    Default: 1
    MinValue: 1
    MaxValue: 40
  LogRetentionDays: {Type: Number, Default: 90, AllowedValues: [7, 14, 30, 90, 180, 365, 731]}
  AlarmEmail: {Type: String, Default: ""}
  AlarmAfterHours:
    Description: Raise an alarm when no backup has succeeded for this many hours.
    Type: Number
    Default: 26
    MinValue: 1
    MaxValue: 168
  RestoreBucket:
    Description: An existing bucket that restores may write to.
    Type: String
    Default: ""
    AllowedPattern: "[a-z0-9.-]*"
  RestorePrefix: {Type: String, Default: "", AllowedPattern: "([^/*?$]+/)*"}
  MirrorBucket:
    Description: An existing bucket that maintenance mirrors the repository to.
    Type: String
    Default: ""
    AllowedPattern: "[a-z0-9.-]*"
  MirrorPrefix: {Type: String, Default: "", AllowedPattern: "([A-Za-z0-9_-]+/)*"}
  SourceKmsKeyArn: {Type: String, Default: ""}
  PasswordKmsKeyArn: {Type: String, Default: ""}
  RepositoryKmsKeyArn: {Type: String, Default: ""}
  RestoreKmsKeyArn: {Type: String, Default: ""}
  MirrorKmsKeyArn: {Type: String, Default: ""}

Conditions:
  PasswordIsInSsm: !Equals [!Select [2, !Split [":", !Ref PasswordSecretArn]], ssm]
  SourceHasNoDots: !Equals [!Select [0, !Split [".", !Ref SourceBucket]], !Ref SourceBucket]
  Updates: !Equals [!Ref UpdateOnChange, "true"]
  HasOneWorker: !Equals [!Ref Workers, "1"]
  Retains: !Equals [!Ref ObjectLock, "true"]
  KeepsAcls: !Equals [!Ref WithAcl, "true"]
  HasSourcePrefix: !Not [!Equals [!Ref SourcePrefix, ""]]
  HasEmail: !Not [!Equals [!Ref AlarmEmail, ""]]
  HasRestore: !Not [!Equals [!Ref RestoreBucket, ""]]
  RestoresAcls: !And [!Condition HasRestore, !Condition KeepsAcls]
  HasMirror: !Not [!Equals [!Ref MirrorBucket, ""]]
  HasSourceKey: !Not [!Equals [!Ref SourceKmsKeyArn, ""]]
  HasPasswordKey: !Not [!Equals [!Ref PasswordKmsKeyArn, ""]]
  HasRepositoryKey: !Not [!Equals [!Ref RepositoryKmsKeyArn, ""]]
  HasRestoreKey: !Not [!Equals [!Ref RestoreKmsKeyArn, ""]]
  HasMirrorKey: !Not [!Equals [!Ref MirrorKmsKeyArn, ""]]

Globals:
  Function:
    CodeUri: ../../dist/cloudrestic-lambda.zip
    Handler: cloudrestic.serverless.aws.handler
    Runtime: python3.13
    Architectures: [!Ref Architecture]
    MemorySize: !Ref MemorySize
    Timeout: 900
    LoggingConfig:
      LogGroup: !Ref Logs
    Environment:
      Variables:
        RESTIC_REPOSITORY: !Sub s3://${Repository}/${RepositoryPrefix}
        RESTIC_HOST: !Ref AWS::StackName
        CLOUDRESTIC_PASSWORD_SECRET: !Ref PasswordSecretArn

Resources:
  # The repository

  Repository:
    Type: AWS::S3::Bucket
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      PublicAccessBlockConfiguration:
        BlockPublicAcls: true
        BlockPublicPolicy: true
        IgnorePublicAcls: true
        RestrictPublicBuckets: true
      BucketEncryption: !If
        - HasRepositoryKey
        - ServerSideEncryptionConfiguration:
            - BucketKeyEnabled: true
              ServerSideEncryptionByDefault:
                SSEAlgorithm: aws:kms
                KMSMasterKeyID: !Ref RepositoryKmsKeyArn
        - !Ref AWS::NoValue
      # Both roles can overwrite files, so the bucket keeps old versions, which neither can delete.
      VersioningConfiguration: {Status: Enabled}
      ObjectLockEnabled: !If [Retains, true, !Ref AWS::NoValue]
      LifecycleConfiguration:
        Rules:
          - Status: Enabled
            AbortIncompleteMultipartUpload: {DaysAfterInitiation: 2}
            NoncurrentVersionExpiration: {NoncurrentDays: !Ref UndeleteDays}
            ExpiredObjectDeleteMarker: true
          # Every run lists the locks, and old versions would slow that down.
          - Status: Enabled
            Prefix: !Sub ${RepositoryPrefix}locks/
            NoncurrentVersionExpiration: {NoncurrentDays: 1}

  RepositoryNeedsTls:
    Type: AWS::S3::BucketPolicy
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      Bucket: !Ref Repository
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Deny
            Principal: "*"
            Action: s3:*
            Resource: [!GetAtt Repository.Arn, !Sub "${Repository.Arn}/*"]
            Condition:
              Bool: {aws:SecureTransport: "false"}

  # The functions and their permissions. s3:ListBucket is never limited to a prefix, because S3
  # would then answer 403 for a missing key, and cloudrestic needs the 404.

  BackupFunction:
    Type: AWS::Serverless::Function
    Properties:
      Role: !GetAtt BackupRole.Arn
      Environment:
        Variables:
          CLOUDRESTIC_INIT: "true"
          CLOUDRESTIC_EXCLUDE: !Join ["\n", !Ref Exclude]
          CLOUDRESTIC_SKIP_ARCHIVED: !Ref SkipArchived
          CLOUDRESTIC_CHECK_TAGS: !Ref CheckTags
          CLOUDRESTIC_WITH_ACL: !Ref WithAcl
          # After s3://, a name with dots would be read as a host name, so it needs the long form.
          CLOUDRESTIC_SOURCE: !If
            - SourceHasNoDots
            - !Sub s3://${SourceBucket}/${SourcePrefix}
            - !Sub s3:s3.amazonaws.com/${SourceBucket}/${SourcePrefix}

  MaintenanceFunction:
    Type: AWS::Serverless::Function
    Properties:
      Role: !GetAtt MaintenanceRole.Arn

  Logs:
    Type: AWS::Logs::LogGroup
    Properties:
      LogGroupName: !Sub /cloudrestic/${AWS::StackName}
      RetentionInDays: !Ref LogRetentionDays

  SharedRights:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: s3:ListBucket
            Resource: !GetAtt Repository.Arn
          - Effect: Allow
            Action: [s3:GetObject, s3:PutObject, s3:AbortMultipartUpload]
            Resource: !Sub ${Repository.Arn}/${RepositoryPrefix}*
          - !If
            - Retains
            - Effect: Allow
              Action: [s3:GetObjectRetention, s3:PutObjectRetention]
              Resource: !Sub ${Repository.Arn}/${RepositoryPrefix}*
            - !Ref AWS::NoValue
          - Effect: Allow
            Action: s3:DeleteObject
            Resource:
              - !Sub ${Repository.Arn}/${RepositoryPrefix}locks/*
              - !Sub ${Repository.Arn}/${RepositoryPrefix}cloudrestic/checkpoints/*
              - !Sub ${Repository.Arn}/${RepositoryPrefix}cloudrestic/bundles/*
          - Effect: Deny
            Action: s3:DeleteObject
            Resource:
              - !Sub ${Repository.Arn}/${RepositoryPrefix}config
              - !Sub ${Repository.Arn}/${RepositoryPrefix}keys/*
          - Effect: Allow
            Action: !If [PasswordIsInSsm, ssm:GetParameter, secretsmanager:GetSecretValue]
            Resource: !Ref PasswordSecretArn
          - Effect: Allow
            Action: [logs:CreateLogStream, logs:PutLogEvents]
            Resource: !GetAtt Logs.Arn
          - !If
            - HasPasswordKey
            - {Effect: Allow, Action: kms:Decrypt, Resource: !Ref PasswordKmsKeyArn}
            - !Ref AWS::NoValue
          - !If
            - HasRepositoryKey
            - Effect: Allow
              Action: [kms:Decrypt, kms:GenerateDataKey]
              Resource: !Ref RepositoryKmsKeyArn
            - !Ref AWS::NoValue

  BackupRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Action: sts:AssumeRole, Principal: {Service: lambda.amazonaws.com}}
      ManagedPolicyArns: [!Ref SharedRights]
      Policies:
        - PolicyName: backup
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action:
                  - s3:ListBucket
                  - s3:GetEncryptionConfiguration
                  # These, and the rights to versions below, are for `source_at`.
                  - s3:ListBucketVersions
                  - s3:GetBucketVersioning
                  - s3:GetLifecycleConfiguration
                Resource: !Sub arn:${AWS::Partition}:s3:::${SourceBucket}
              - Effect: Allow
                Action:
                  [s3:GetObject, s3:GetObjectTagging, s3:GetObjectVersion, s3:GetObjectVersionTagging]
                Resource: !Sub arn:${AWS::Partition}:s3:::${SourceBucket}/${SourcePrefix}*
              - !If
                - KeepsAcls
                - Effect: Allow
                  Action:
                    [s3:GetObjectAcl, s3:GetObjectVersionAcl, s3:GetObjectRetention, s3:GetObjectLegalHold]
                  Resource: !Sub arn:${AWS::Partition}:s3:::${SourceBucket}/${SourcePrefix}*
                - !Ref AWS::NoValue
              - Effect: Allow
                Action: [sqs:ReceiveMessage, sqs:DeleteMessage, sqs:GetQueueAttributes]
                Resource: !GetAtt Changes.Arn
              - !If
                - HasSourceKey
                - {Effect: Allow, Action: kms:Decrypt, Resource: !Ref SourceKmsKeyArn}
                - !Ref AWS::NoValue

  MaintenanceRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Action: sts:AssumeRole, Principal: {Service: lambda.amazonaws.com}}
      ManagedPolicyArns: [!Ref SharedRights]
      Policies:
        - PolicyName: maintenance
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: s3:ListBucketMultipartUploads
                Resource: !GetAtt Repository.Arn
              - Effect: Allow
                Action: s3:RestoreObject
                Resource: !Sub ${Repository.Arn}/${RepositoryPrefix}data/*
              - Effect: Allow
                Action: s3:DeleteObject
                Resource:
                  - !Sub ${Repository.Arn}/${RepositoryPrefix}snapshots/*
                  - !Sub ${Repository.Arn}/${RepositoryPrefix}index/*
                  - !Sub ${Repository.Arn}/${RepositoryPrefix}data/*
              - !If
                - HasRestore
                - Effect: Allow
                  Action:
                    - s3:ListBucket
                    - s3:GetEncryptionConfiguration
                    - s3:GetObject
                    - s3:PutObject
                    - s3:AbortMultipartUpload
                    - s3:DeleteObject
                    - s3:GetObjectTagging
                    - s3:PutObjectTagging
                    - s3:DeleteObjectTagging
                  Resource:
                    - !Sub arn:${AWS::Partition}:s3:::${RestoreBucket}
                    - !Sub arn:${AWS::Partition}:s3:::${RestoreBucket}/${RestorePrefix}*
                - !Ref AWS::NoValue
              - !If
                - RestoresAcls
                - Effect: Allow
                  Action:
                    - s3:GetObjectAcl
                    - s3:PutObjectAcl
                    - s3:GetObjectRetention
                    - s3:PutObjectRetention
                    - s3:GetObjectLegalHold
                    - s3:PutObjectLegalHold
                  Resource: !Sub arn:${AWS::Partition}:s3:::${RestoreBucket}/${RestorePrefix}*
                - !Ref AWS::NoValue
              - !If
                - HasMirror
                - Effect: Allow
                  Action:
                    [s3:ListBucket, s3:GetObject, s3:PutObject, s3:AbortMultipartUpload, s3:DeleteObject]
                  Resource:
                    - !Sub arn:${AWS::Partition}:s3:::${MirrorBucket}
                    - !Sub arn:${AWS::Partition}:s3:::${MirrorBucket}/${MirrorPrefix}*
                - !Ref AWS::NoValue
              - !If
                - HasRestoreKey
                - Effect: Allow
                  Action: [kms:Decrypt, kms:GenerateDataKey]
                  Resource: !Ref RestoreKmsKeyArn
                - !Ref AWS::NoValue
              - !If
                - HasMirrorKey
                - Effect: Allow
                  Action: [kms:Decrypt, kms:GenerateDataKey]
                  Resource: !Ref MirrorKmsKeyArn
                - !Ref AWS::NoValue

  # The state machine takes {"events": [...]} and handles the events in order. It invokes a
  # function with each event again and again, until the function reports it complete. If the
  # function reports a plan, the plan's ranges run side by side, and then its join.

  Runner:
    Type: AWS::Serverless::StateMachine
    Properties:
      Policies:
        - Version: "2012-10-17"
          Statement:
            - Effect: Allow
              Action: lambda:InvokeFunction
              Resource: [!GetAtt BackupFunction.Arn, !GetAtt MaintenanceFunction.Arn]
      Events:
        Backup:
          Type: Schedule
          Properties:
            Schedule: !Ref BackupSchedule
            Input: !If
              - HasOneWorker
              - '{"events": [{"action": "backup"}]}'
              - !Sub '{"events": [{"action": "plan", "of": {"action": "backup"}, "workers": ${Workers}}]}'
        Maintenance:
          Type: Schedule
          Properties:
            Schedule: !Ref MaintenanceSchedule
            Input: !Sub
              - >-
                {"events": [${Protect}
                {"action": "forget", "keep_within": "${KeepWithin}", "keep_daily": ${KeepDaily},
                "keep_weekly": ${KeepWeekly}, "keep_monthly": ${KeepMonthly}},
                {"action": "prune"},
                {"action": "check", "read_data_subset": "${CheckPercent}%"}${Mirror}]}
              - Protect: !If [Retains, '{"action": "protect"},', ""]
                Mirror: !If
                  - HasMirror
                  - !Sub >-
                    , {"action": "mirror",
                    "destination": "s3:s3.amazonaws.com/${MirrorBucket}/${MirrorPrefix}"}
                  - ""
      Definition:
        StartAt: EachEvent
        States:
          EachEvent:
            Type: Map
            ItemsPath: $.events
            ItemSelector: {event.$: $$.Map.Item.Value, round: 1}
            MaxConcurrency: 1
            End: true
            ItemProcessor:
              StartAt: WhichFunction
              States:
                WhichFunction:
                  Type: Choice
                  Choices:
                    - {Variable: $.event.action, StringEquals: backup, Next: UseBackup}
                    # Only the backup's role may read the source.
                    - {Variable: $.event.action, StringEquals: diff, Next: UseBackup}
                    - And:
                        - {Variable: $.event.of.action, IsPresent: true}
                        - {Variable: $.event.of.action, StringEquals: backup}
                      Next: UseBackup
                  Default: UseMaintenance
                UseBackup:
                  Type: Pass
                  Parameters: {arn: !GetAtt BackupFunction.Arn}
                  ResultPath: $.function
                  Next: Invoke
                UseMaintenance:
                  Type: Pass
                  Parameters: {arn: !GetAtt MaintenanceFunction.Arn}
                  ResultPath: $.function
                  Next: Invoke
                Invoke:
                  Type: Task
                  Resource: !Sub arn:${AWS::Partition}:states:::lambda:invoke
                  Parameters: {FunctionName.$: $.function.arn, Payload.$: $.event}
                  ResultPath: $.reply
                  Retry:
                    # Retry for 35 minutes in all, longer than another function can hold a lock.
                    - ErrorEquals:
                        - LockedError
                        - LockLostError
                        - StorageError
                        - Lambda.AWSLambdaException
                        - Lambda.SdkClientException
                        - Lambda.ServiceException
                        - Lambda.TooManyRequestsException
                      IntervalSeconds: 30
                      BackoffRate: 2
                      MaxDelaySeconds: 600
                      MaxAttempts: 7
                    # The function was killed. The retry resumes from its last checkpoint.
                    - ErrorEquals:
                        [Sandbox.Timedout, Runtime.OutOfMemory, Runtime.ExitError, Lambda.Unknown]
                      IntervalSeconds: 150
                      BackoffRate: 1
                      MaxAttempts: 3
                  Next: IsComplete
                IsComplete:
                  Type: Choice
                  Choices:
                    - {Variable: $.reply.Payload.status, StringEquals: complete, Next: Complete}
                    - {Variable: $.round, NumericGreaterThanEquals: 200, Next: GiveUp}
                    - {Variable: $.reply.Payload.status, StringEquals: planned, Next: EachRange}
                  Default: CarryOn
                EachRange:
                  Type: Map
                  ItemsPath: $.reply.Payload.ranges
                  ItemSelector:
                    event:
                      action: work
                      of.$: $.reply.Payload.next.of
                      plan.$: $.reply.Payload.next.plan
                      range.$: $$.Map.Item.Value
                    round: 1
                    function.$: $.function
                  MaxConcurrency: !Ref Workers
                  ResultPath: null
                  Next: CarryOn
                  ItemProcessor:
                    StartAt: Work
                    States:
                      Work:
                        Type: Task
                        Resource: !Sub arn:${AWS::Partition}:states:::lambda:invoke
                        Parameters: {FunctionName.$: $.function.arn, Payload.$: $.event}
                        ResultPath: $.reply
                        Retry:
                          - ErrorEquals:
                              - LockedError
                              - LockLostError
                              - StorageError
                              - Lambda.AWSLambdaException
                              - Lambda.SdkClientException
                              - Lambda.ServiceException
                              - Lambda.TooManyRequestsException
                            IntervalSeconds: 30
                            BackoffRate: 2
                            MaxDelaySeconds: 600
                            MaxAttempts: 7
                          - ErrorEquals:
                              [Sandbox.Timedout, Runtime.OutOfMemory, Runtime.ExitError, Lambda.Unknown]
                            IntervalSeconds: 150
                            BackoffRate: 1
                            MaxAttempts: 3
                        Next: IsRangeComplete
                      IsRangeComplete:
                        Type: Choice
                        Choices:
                          - Variable: $.reply.Payload.status
                            StringEquals: complete
                            Next: RangeIsComplete
                          - {Variable: $.round, NumericGreaterThanEquals: 200, Next: GiveUpRange}
                        Default: CarryOnWithRange
                      CarryOnWithRange:
                        Type: Pass
                        Parameters:
                          event.$: $.reply.Payload.next
                          round.$: States.MathAdd($.round, 1)
                          function.$: $.function
                        Next: Work
                      RangeIsComplete:
                        Type: Succeed
                        OutputPath: $.round
                      GiveUpRange:
                        Type: Fail
                        Error: TooManyRounds
                        Cause: A range is still incomplete after 200 invocations.
                CarryOn:
                  Type: Pass
                  Parameters:
                    event.$: $.reply.Payload.next
                    round.$: States.MathAdd($.round, 1)
                    function.$: $.function
                  Next: Invoke
                Complete:
                  Type: Succeed
                  OutputPath: $.reply.Payload
                GiveUp:
                  Type: Fail
                  Error: TooManyRounds
                  Cause: The action is still incomplete after 200 invocations.

  # Changes in the source go through EventBridge into a queue, so that one snapshot covers many.

  ChangeRule:
    Type: AWS::Events::Rule
    Properties:
      State: !If [Updates, ENABLED, DISABLED]
      EventPattern:
        source: [aws.s3]
        detail-type:
          - Object Created
          - Object Deleted
          - Object Tags Added
          - Object Tags Deleted
          - Object Storage Class Changed
          - !If [KeepsAcls, Object ACL Updated, !Ref AWS::NoValue]
        detail:
          bucket: {name: [!Ref SourceBucket]}
          object: !If [HasSourcePrefix, {key: [{prefix: !Ref SourcePrefix}]}, !Ref AWS::NoValue]
      Targets:
        - Id: changes
          Arn: !GetAtt Changes.Arn
          DeadLetterConfig: {Arn: !GetAtt DeadLetters.Arn}

  Changes:
    Type: AWS::SQS::Queue
    Properties:
      # This covers the batching window, the function's timeout, and the time until the lock of a
      # killed function expires.
      VisibilityTimeout: 1200
      RedrivePolicy: {deadLetterTargetArn: !GetAtt DeadLetters.Arn, maxReceiveCount: 12}

  DeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      MessageRetentionPeriod: 1209600

  QueuesTakeChanges:
    Type: AWS::SQS::QueuePolicy
    Properties:
      Queues: [!Ref Changes, !Ref DeadLetters]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: events.amazonaws.com}
            Action: sqs:SendMessage
            Resource: "*"
            Condition:
              ArnEquals: {aws:SourceArn: !GetAtt ChangeRule.Arn}

  ChangeBatches:
    Type: AWS::Lambda::EventSourceMapping
    Properties:
      Enabled: !If [Updates, true, false]
      EventSourceArn: !GetAtt Changes.Arn
      FunctionName: !Ref BackupFunction
      BatchSize: 10000
      FunctionResponseTypes: [ReportBatchItemFailures]
      MaximumBatchingWindowInSeconds: 120
      ScalingConfig: {MaximumConcurrency: 2}

  # Alarms

  Alarms:
    Type: AWS::SNS::Topic

  AlarmsByEmail:
    Type: AWS::SNS::Subscription
    Condition: HasEmail
    Properties: {TopicArn: !Ref Alarms, Protocol: email, Endpoint: !Ref AlarmEmail}

  NoBackupAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: !Sub No backup of ${SourceBucket} has succeeded in ${AlarmAfterHours} hours.
      Namespace: cloudrestic
      MetricName: Succeeded
      Dimensions:
        - {Name: FunctionName, Value: !Ref BackupFunction}
        - {Name: Action, Value: backup}
      Statistic: Sum
      Period: 3600
      EvaluationPeriods: !Ref AlarmAfterHours
      ComparisonOperator: LessThanThreshold
      Threshold: 1
      TreatMissingData: breaching
      AlarmActions: [!Ref Alarms]
      OKActions: [!Ref Alarms]

  FailedRunAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A backup, a restore or maintenance has failed. See the execution for the cause.
      Namespace: AWS/States
      MetricName: ExecutionsFailed
      Dimensions: [{Name: StateMachineArn, Value: !Ref Runner}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  DeadLetterAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Some change events could not be processed. The next scheduled backup will include those changes.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{Name: QueueName, Value: !GetAtt DeadLetters.QueueName}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

Outputs:
  Repository:
    Value: !Sub s3://${Repository}/${RepositoryPrefix}
  Runner:
    Value: !Ref Runner
  DeadLetters:
    Value: !Ref DeadLetters
  Alarms:
    Value: !Ref Alarms
