// Generated from src/methods/auto/, which explains each constant.
#pragma once

constexpr float kMargin = 1.5f;
constexpr float kKeptMargin = 0.5f;
constexpr float kHeadLimit = 4.0f;
constexpr float kSignalLimit = 4.0f;
constexpr float kGuardShare = 0.9f;
constexpr float kEdgeTrigger = 1.5f;
constexpr float kEdgeAim = 0.25f;
constexpr float kZoneTrigger = 2.0f;
constexpr float kZoneAim = 1.5f;
constexpr float kQuietZone = 0.6f;
constexpr float kLeastSignal = 16.0f;
constexpr float kClearGain = 0.8f;
constexpr float kInt8Allowance = 1.1f;
constexpr float kMostGrowth = 1.25f;
constexpr float kOutsized = 3.0f;
constexpr unsigned kLeastZoneSamples = 4u;
constexpr unsigned kMostExtensions = 4u;
constexpr unsigned kPartnerHash = 2246822507u;
constexpr unsigned kRungs = 12u;
constexpr unsigned kZoneStarts = 6u;
#define AUTO_DENSITIES {0.0078125f, 0.015625f, 0.03125f, 0.0625f, 0.1f, 0.15f, 0.22f, 0.3f, 0.4f, 0.5f, 0.7f, 1.0f}
#define AUTO_ZONE_STARTS {0, 1, 64, 256, 1024, 4096}
